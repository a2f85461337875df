"""The `Model` of the transport route."""

import copy
from functools import cache, partial
from typing import Any, NoReturn

from marco.core._model import Model
from marco.likelihoods._interface import Rowwise
from marco.methods._cheaper import SHORT_Y
from marco.methods._job import Costs, Strategy
from marco.routes._derivation import Derivation
from marco.routes._frame import Frame
from marco.routes.transport._map import IndependentGroups, TransportMap
from marco.routes.transport._sampler import predicted_work, sampler_for

_LACKING = (
    "This model has no {}: it takes the transport route, where the latent variables can be neither "
    "integrated out nor drawn independently. Use `marco.sample`, and compare models by `arviz.loo`."
)


def transport_model(
    split: Rowwise,
    derivation: Derivation,
    frame: Frame,
    reason: str,
    groups: IndependentGroups | None = None,
) -> Model:
    """`derivation` is that of `split.with_pseudo_data()`. `reason` says why not by quadrature."""
    checks, solver = frame.checks(_with_unit_weights(derivation, split)), derivation.solver
    checks.at_starts(frame.rows(frame.starts))
    transport = TransportMap(split, derivation, frame.unflatten, groups)
    lines = [
        f"not Gaussian: {', '.join(split.linked)}",
        f"structure: {solver.structure}",
        f"route: transport, with the {solver.name} solver",
        f"not by quadrature, because {reason}",
    ]
    costs = Costs(predicted_work(transport, frame.dim, frame.gradient_work), frame.gradient_work)
    is_open = frame.gradient_work and (not split.log_concave or frame.dim > SHORT_Y)
    attrs = {"route": "transport", "route_reason": reason, "solver": solver.name}

    @cache
    def model(interweaves: bool) -> Model:
        sampler = partial(
            sampler_for,
            transport,
            frame.gradient_work,
            None if interweaves else partial(model, True),
        )
        strategy = Strategy(check=checks.at_draws, sampler=sampler, x_like=frame.x_like)
        strategy = strategy._replace(costs=costs if is_open and not interweaves else None)
        return frame.model(split.log_joint, _no_marginal, _no_conditional, strategy, lines, attrs)

    return model(False)


def _no_marginal(y: Any) -> NoReturn:
    raise ValueError(_LACKING.format("`log_marginal`, and so no evidence"))


def _no_conditional(key: Any, y: Any) -> NoReturn:
    raise ValueError(_LACKING.format("`sample_conditional`"))


def _with_unit_weights(derivation: Derivation, split: Rowwise) -> Derivation:
    """A function of y alone. Whether x is determined is the same for all positive weights."""
    pseudo = split.zero_data(1.0)
    solver, fixed = derivation.solver, copy.copy(derivation)
    fixed.solver = solver._replace(factorise=lambda *y: solver.factorise(*y, *pseudo))
    fixed.terms = lambda *leaves: derivation.terms(*leaves, *pseudo)
    return fixed
