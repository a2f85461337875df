"""Chooses a route by its predicted cost: flops of a matrix product, for a run of default length."""

import math
from typing import Any

from marco.core._model import Model
from marco.core._warnings import warn
from marco.routes.operators._iterative import iterative_model
from marco.routes.operators._parametric import parametric_model
from marco.routes.operators._shared import DOUBTFUL_ERROR, OperatorRequest
from marco.routes.operators._spectral import excess, measured_error, spectral_model
from marco.runtime._runtime import Runtime
from marco.runtime._storage import MEMORY_SHARE, available_memory
from marco.solvers.operators._checks import ROUNDING, USABLE
from marco.solvers.operators._operator import Family
from marco.solvers.operators._spectrum import Spectrum, growing, whole

ROUTES = ("auto", "spectral", "iterative")
DRAWS, STEPS = 4000, 60  # in a run, and in a solve
OVERHEAD = 1e6  # of a step in Python
SMALL_SIDE = 400  # up to here a whole SVD is cheap
AUTO_BYTES = 1.5e9  # the most that a decomposition takes without being asked for
TRIAL = 0.01  # of the other route's cost goes to a search for low rank, however it looks


def choose(
    request: OperatorRequest, family: Family | None, route: str, progress: bool | None
) -> Model:
    if family is not None:
        if route == "spectral":
            raise ValueError(
                'route="spectral" decomposes one operator, and `parameters` make a new one at '
                "each step. Leave `route` out."
            )
        _check_adjoint(request.mismatch, "")
        return parametric_model(request, family)
    if route != "iterative" and (model := _spectral(request, route == "auto", progress)):
        return model
    _check_adjoint(request.mismatch, ', or pass route="spectral", which does without it')
    return iterative_model(request)


def _spectral(request: OperatorRequest, auto: bool, progress: bool | None) -> Model | None:
    """The cheapest decomposition that is accurate. No other can mend single precision."""
    problem, matched, double = request.problem, request.mismatch <= ROUNDING, request.double
    rows, rank = problem.rows, problem.prior.rank
    side, apply = min(rows, rank), problem.operator.work + problem.prior.work
    room = min(MEMORY_SHARE * available_memory(), AUTO_BYTES if auto else math.inf)
    needed = 8 * (rows * rank + 3 * side**2)
    decomposing = (side if matched else rank) * apply + side**2 * (3 * max(rows, rank) + 7 * side)
    by_whole = decomposing + 4 * DRAWS * side * rank if needed <= room else math.inf
    by_solves = DRAWS * STEPS * (2 * apply + OVERHEAD)
    rival = min(by_whole, by_solves) if auto else by_whole
    if matched and side > SMALL_SIDE:
        spectrum = _low_rank(request, rival, min(rival, by_solves), room)
        if spectrum is not None:
            error = measured_error(request, spectrum)
            if error <= DOUBTFUL_ERROR or not double or needed > room:
                return spectral_model(request, spectrum, True, error)
    if needed > room and not auto:
        raise ValueError(
            f'route="spectral" would take {needed / 1e9:,.1f} GB for {rows:,} data and {rank:,} '
            f"unknowns, as the operator is not of low rank, and {room / 1e9:,.1f} GB is to be "
            'had. Pass route="iterative".'
        )
    if auto and by_whole > (by_solves if matched or needed > room else math.inf):
        return None

    def bar(total: int) -> Any:
        found = Runtime(progress).bar("applying the operator", total)
        found.unit = "vector"
        return found

    spectrum = whole(problem, matched, side <= SMALL_SIDE, bar)
    error = measured_error(request, spectrum)
    if not error <= DOUBTFUL_ERROR and double and 4 * needed <= MEMORY_SHARE * available_memory():
        spectrum = whole(problem, with_adjoint=False, by_svd=True, bar=bar)
        error = measured_error(request, spectrum)
    return spectral_model(request, spectrum, False, error)


def _low_rank(
    request: OperatorRequest, rival: float, budget: float, room: float
) -> Spectrum | None:
    """Widens the basis while that is cheap, or the fall of the spectrum promises a gain."""
    problem = request.problem
    rows, rank = problem.rows, problem.prior.rank
    most = min(min(rows, rank) / 2, room / (32 * (rows + rank)))

    def work(size: float) -> float:
        return 2 * size * (problem.operator.work + problem.prior.work) + 20 * size**2 * (
            rows + rank
        )

    before = 0, problem.energy()
    for spectrum in growing(problem):
        size, too_much = len(spectrum.values), excess(spectrum, request.precisions)
        if too_much <= 1:
            return spectrum
        if size <= before[0] or 1.5 * size > most:  # what is left is rounding, or too wide
            break
        fall = math.log(before[1] / spectrum.left_out) / (size - before[0])
        wanted = size + math.log(too_much) / fall if fall > 0 else math.inf
        promising = wanted <= most and work(wanted) + 4 * DRAWS * wanted * rank < rival
        if before[0] and not promising and work(1.5 * size) > TRIAL * budget:
            break
        before = size, spectrum.left_out
    return None


def _check_adjoint(mismatch: float, other_cure: str) -> None:
    found = f"The adjoint differs from the transpose of `forward` by {mismatch:.2g} of its size"
    if mismatch > USABLE:
        raise ValueError(
            f"{found}, and the iterative route accepts up to {USABLE}. Use a matched "
            f"adjoint{other_cure}."
        )
    if mismatch > ROUNDING:
        warn(
            f"{found}, which is more than rounding. The iterative route relies on it, so its "
            f"draws are approximate. Use a matched adjoint{other_cure}."
        )
