"""`predict`: a NumPyro model on new arguments, for each draw of a result."""

from collections.abc import Callable
from typing import Any

from marco.core._arguments import whole
from marco.core._model import Model
from marco.frontends.numpyro._calls import Call
from marco.frontends.numpyro._from_numpyro import from_numpyro, require_numpyro


def predict(
    model: Model | Callable[..., Any], result: Any, /, *args: Any, seed: int = 0, **kwargs: Any
) -> Any:
    """Run a NumPyro model on new arguments, for each draw of a result.

    The latent sites keep their draws. Where one has grown along an axis, its old elements keep
    theirs, and the new ones come from their exact conditional given those. That gives new groups,
    forecasts and a Gaussian process at new points.

    Args:
        model: What `from_numpyro` gave, or the model's function.
        result: What `marco.sample` gave. It may have been saved and loaded, or thinned.
        *args: Passed to the model, as by `from_numpyro`. Pass None for a response to be predicted.
            A categorical gets the codes that its labels had in the fit, and new labels follow.
        seed: Fixes every prediction.
        **kwargs: Passed to the model, as `args` are.

    Returns:
        ArviZ's container. Its `predictions` has the sites left unobserved, the deterministic
        sites, and each latent site that has grown. `predictions_constant_data` has the arguments.

    Raises:
        ValueError: If a site has shrunk, an index is out of range, growing a site changes the
            prior of its old elements, or its elements are neither independent nor Gaussian.
    """
    require_numpyro("predict")
    from marco.frontends.numpyro.prediction._simulation import predictions_of

    function, old_call = _calls(model)
    return predictions_of(Call.of(function, args, kwargs), old_call, result, whole("seed", seed, 0))


def _calls(model: Any) -> tuple[Callable[..., Any], Call | None]:
    """The function as it is now, and its call as it was fitted, if that is known."""
    if callable(model):
        return model, None
    recipe = model._recipe if isinstance(model, Model) else None
    if recipe is None or recipe.call.func is not from_numpyro:
        raise TypeError(
            "`predict` takes a NumPyro model: its function, or what `marco.from_numpyro` gave. For "
            "PyMC use `pm.set_data` and `pm.sample_posterior_predictive`, and for Bambi the "
            "model's own `predict`."
        )
    old = recipe.as_it_was()
    keywords = {name: value for name, value in old.keywords.items() if name != "marginalize"}
    return recipe.call.args[0], Call.of(old.args[0], old.args[1:], keywords)
