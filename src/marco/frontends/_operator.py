"""The front end for a linear inverse problem."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from marco.core._arguments import listed, positive, whole
from marco.core._model import Model
from marco.routes.operators._choice import ROUTES, choose
from marco.routes.operators._precisions import NAMES, Gamma, Hyperprior, precisions_for
from marco.routes.operators._shared import OperatorRequest
from marco.runtime._recipe import Recipe
from marco.solvers.operators import _operator, _priors
from marco.solvers.operators._checks import examine
from marco.solvers.operators._operator import Family, Operator, Shape
from marco.solvers.operators._own_prior import null_basis, own_prior
from marco.solvers.operators._problem import Data, Problem

MOST_PARAMETERS = 8  # they move by a random walk


def from_operator(
    forward: Any,
    data: Any,
    shape: int | Sequence[int] | None = None,
    prior: Any = "laplacian",
    noise_precision: float | tuple[float, float] | None = None,
    prior_precision: float | tuple[float, float] | None = None,
    route: str = "auto",
    weights: Any = None,
    null_space: Any = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Model:
    """The posterior of x, and of two precisions, from data = forward(x) + Gaussian noise.

    Args:
        forward: An array, a SciPy sparse matrix, a SciPy or PyLops `LinearOperator`, or a linear
            JAX function of x. The first four act on x flattened in C order.
        data: An array of any shape. NaN marks a missing value.
        shape: x's. By default it is a vector. A function needs it.
        prior: "laplacian", "identity", or a sparse matrix Q: x ~ N(0, (prior_precision Q)⁻¹).
            Where Q is singular, the prior is flat.
        noise_precision: A number fixes it, and (shape, rate) is a gamma prior. None is a weak
            prior that follows the data's scale.
        prior_precision: The same.
        route: "spectral", "iterative", or "auto" for the one that should cost less.
        weights: Each datum's noise has the precision `weights * noise_precision`.
        null_space: A column for each null direction of Q, where MarCo cannot find them.
        parameters: Unknown scalars in the operator, each with a frozen `scipy.stats` distribution
            as its prior. `forward` takes them by name: it is a JAX function of x and them, or a
            function of them alone that returns a matrix or a `LinearOperator`.
        progress: Whether to show a bar for a decomposition. By default only long ones do.

    Returns:
        A model whose results hold "x", the parameters, and those of "noise_precision" and
        "prior_precision" that are not fixed. `print` it to see its priors and its route.

    Raises:
        ValueError: If the operator is not linear or not finite, its adjoint is wrong, shapes do
            not match, or the data do not pin down the prior's null space.
    """
    if not isinstance(route, str) or route not in ROUTES:
        raise ValueError(f"Unknown route {route!r}. Choose from {', '.join(map(repr, ROUTES))}.")
    given = (
        forward,
        data,
        shape,
        prior,
        noise_precision,
        prior_precision,
        route,
        weights,
        null_space,
    )
    recipe = Recipe(partial(from_operator, *given, parameters=parameters, progress=progress))
    hyperpriors = _hyperprior(NAMES[0], noise_precision), _hyperprior(NAMES[1], prior_precision)
    values = _real("data", data)
    observed, parameters = _observed(values, weights), _parameters(parameters)
    if shape is not None:
        lengths: Any = shape if np.iterable(shape) else [shape]
        shape = tuple(whole("shape", length, 1) for length in lengths) or (1,)

    family = _family(forward, shape, values.shape, tuple(parameters)) if parameters else None
    if family is None:
        operators = [_operator.as_operator(forward, shape, values.shape)]
    else:
        levels = np.array([prior.ppf([0.5, 0.1, 0.9]) for prior in parameters.values()])
        operators = [family(point[None]) for point in levels.T]
    qualities = [examine(operator, values.size) for operator in operators]
    chosen = _prior(prior, operators[0].shape, null_space)
    problems = [Problem(operator, observed, chosen) for operator in operators]
    for problem, quality in zip(problems, qualities, strict=True):
        problem.check_determined(quality)
    mismatch = max(quality.mismatch for quality in qualities)
    precisions, double = precisions_for(problems[0], *hyperpriors), qualities[0].rounding < 1e-10
    request = OperatorRequest(problems[0], precisions, mismatch, double, parameters)
    probe = np.cos(np.arange(np.prod(operators[0].shape)))[:, None]
    arrays = observed.values, observed.scales, operators[0].forward(probe), chosen.precision @ probe
    return recipe.attached(choose(request, family, route, progress), arrays)


def _hyperprior(name: str, value: Any) -> Hyperprior | None:
    if value is None:
        return None
    if not isinstance(value, tuple | list) and np.ndim(value) == 0:
        return positive(name, value)
    if len(value) != 2:
        raise ValueError(
            f"`{name}` must be a number, a gamma prior (shape, rate) or None, and has "
            f"{len(value):,} values. Unequal noise goes in `weights`."
        )
    return Gamma(positive(f"{name}[0]", value[0]), positive(f"{name}[1]", value[1]))


def _real(name: str, given: Any) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        cure = " Stack the real and the imaginary parts." * (values.dtype.kind == "c")
        raise TypeError(f"`{name}` must hold real numbers, and has the type {values.dtype}.{cure}")
    return np.where(
        np.ma.getmaskarray(given) if np.ma.isMA(given) else False, np.nan, values.astype(float)
    )


def _observed(values: np.ndarray, given: Any) -> Data:
    weights = _real("weights", 1.0 if given is None else given)
    if weights.shape == (values.size,) or weights.size == values.size == len(np.atleast_1d(values)):
        weights = weights.reshape(values.shape)
    try:
        weights = np.broadcast_to(weights, values.shape).ravel()
    except ValueError:
        raise ValueError(
            f"Wrong shapes: `weights` has shape {weights.shape}, and `data` has {values.shape}. "
            "Give a weight for each datum."
        ) from None
    values = values.ravel()
    observed = ~np.isnan(values) & (weights != 0)
    if not ((weights > 0) & (weights < np.inf))[observed].all():
        raise ValueError(
            "`weights` must be finite and not negative, wherever `data` is not NaN. A weight is "
            "one over the noise's variance, up to a common factor."
        )
    if np.isinf(values[observed]).any():
        raise ValueError("`data` has values that are not finite. Mark a missing one with NaN.")
    if not observed.any():
        raise ValueError("`data` has no observed value: all are NaN, or have no weight.")
    scales = np.sqrt(weights[observed, None])
    return Data(scales * values[observed, None], scales, observed)


def _prior(prior: Any, shape: Shape, null_space: Any) -> _priors.GaussianPrior:
    if not isinstance(prior, str):
        return own_prior(prior, shape, null_space)
    if prior not in ("laplacian", "identity"):
        raise ValueError(f'Unknown prior {prior!r}. Pass "laplacian", "identity" or a matrix.')
    found = _priors.laplacian(shape) if prior == "laplacian" else _priors.white(shape)
    if null_space is not None:
        null_basis(null_space, shape, found.precision)  # it is known, so this only checks
    return found


def _parameters(given: Any) -> dict[str, Any]:
    example = '{"width": scipy.stats.uniform(0.5, 2)}'
    if not isinstance(given, Mapping | None):
        raise TypeError(f"`parameters` is {given!r}. Pass a dict such as {example}.")
    for name, prior in (given or {}).items():
        if not isinstance(name, str) or name in ("x", "chain", "draw", *NAMES):
            raise ValueError(f"A parameter cannot be called {name!r}. Rename it.")
        continuous = hasattr(getattr(prior, "dist", None), "pdf") and hasattr(prior, "ppf")
        if not continuous or np.ndim(middle := prior.ppf(0.5)) or not np.isfinite(middle):
            raise TypeError(
                f"The prior of {name!r} must be a continuous SciPy distribution of one number, "
                f"with valid arguments, as in {example}."
            )
    if (count := len(given or {})) > MOST_PARAMETERS:
        raise ValueError(
            f"There are {count} `parameters`, and at most {MOST_PARAMETERS} can be inferred. "
            "Fix some of them."
        )
    return dict(given or {})


def _family(forward: Any, shape: Shape | None, data_shape: Shape, names: tuple[str, ...]) -> Family:
    def build(values: np.ndarray) -> Operator:
        built = forward(**dict(zip(names, values.tolist(), strict=True)))
        if not _operator.is_matrix(built):
            raise TypeError(
                "`forward` returns a function, which would be compiled anew at each step. Let it "
                f"take x as its first argument, and then {listed(names)}."
            )
        return _operator.as_operator(built, shape, data_shape)

    if _takes(forward, 0, names):
        return lambda values: _operator.side_by_side([build(row) for row in values])
    if _takes(forward, 1, names):
        return _operator.from_function(forward, shape, data_shape, names)
    raise TypeError(
        f"With `parameters`, `forward` must be a function that takes {listed(names)} by name: "
        "after x, if it is a JAX function, or alone, if it returns a matrix or an operator."
    )


def _takes(function: Callable[..., Any], positional: int, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(*[None] * positional, **dict.fromkeys(names))
    except (TypeError, ValueError):
        return False
    return True
