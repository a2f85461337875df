"""A derived model is pickled as the call that built it, since JAX cannot pickle its traces."""

import io
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

import cloudpickle
import jax
import numpy as np

from marco.core._model import Model

SNAPSHOT_BYTES = 2**25
_TOLERANCE = 1e-10  # another machine may round the user's preparation of the data otherwise


class Recipe:
    """`call` builds the model. It is copied now, so that later changes to the data are not in it.

    One that is too large for that is held as it is, and the `arrays` that the build took from it
    show whether it has changed.
    """

    def __init__(self, call: partial) -> None:
        self.call = call
        self.fields: dict[str, Any] = {}  # the model's, as it was built
        self._checksum, self._snapshot = np.zeros(2), b""
        with suppress(Exception):  # whatever cannot be pickled says so when that is asked for
            cloudpickle.dump(call, file := _Bounded(), protocol=5)
            self._snapshot = file.getvalue()

    def attached(self, model: Model, arrays: Iterable[Any]) -> Model:
        self._checksum = sum(map(_checksum, arrays), np.zeros(2))
        self.fields = {one.name: getattr(model, one.name) for one in fields(model) if one.init}
        del self.fields["_recipe"]
        return Model(**self.fields, _recipe=self)

    def as_it_was(self) -> partial:
        return _loaded(self._snapshot) if self._snapshot else self.call

    def __deepcopy__(self, memo: dict) -> "Recipe":
        return self

    def __reduce__(self) -> tuple:
        return _rebuilt, (self._snapshot or cloudpickle.dumps(self.call), self._checksum)


def _loaded(call: bytes) -> partial:
    with jax.enable_x64(True):  # or else JAX would narrow its arrays
        return cloudpickle.loads(call)


def _rebuilt(call: bytes, checksum: np.ndarray) -> Recipe:
    recipe = _loaded(call)()._recipe
    if abs(recipe._checksum[0] - checksum[0]) > _TOLERANCE * checksum[1]:
        raise ValueError(
            "This model was built again as it was unpickled, and its data have changed. Either "
            "they were changed after it was built, or it reads them from a module that holds "
            "others here. Pass the data as arguments, and pickle the model before changing them."
        )
    return recipe


class _Bounded(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > SNAPSHOT_BYTES:
            raise MemoryError
        return super().write(data)


def _checksum(array: Any) -> np.ndarray:
    """(a sum that changes with any element and with their order, its scale)."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.extended):
        return np.zeros(2)
    flat, total = np.ravel(array), np.zeros(2)
    for start in range(0, flat.size, 2**16):
        values = np.arcsinh(np.nan_to_num(flat[start : start + 2**16].real.astype(float), nan=0.3))
        weights = 1 + np.arange(start, start + len(values)) * 0.6180339887498949 % 1
        total += values @ weights, np.abs(values).sum()
    return total
