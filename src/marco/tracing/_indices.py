"""Finds the indices that JAX would quietly clamp, wrap or drop.

Padding may hold any index, so one is a fault only if redirecting it changes what the model gives.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode

from marco.core._warnings import warn
from marco.symbolic._graph import Node, constant, program
from marco.tracing._interpreter import Interpreter, arguments_of
from marco.tracing._operation import Operation

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "concatenate"}
_FROM_ONE = "The codes may start at 1, as R writes them: subtract 1."


@dataclass
class _Suspect:
    kind: str  # "outside", "negative" or "dropped"
    index: np.ndarray  # all the indices along that axis
    length: int
    result: Node
    place: str
    source: Node | None = None  # what is indexed; None while nothing has been
    gives_nan: bool = False


class Watcher(Interpreter):
    """Runs a trace on nodes and notes suspect indices. It redirects the suspects numbered."""

    def __init__(self, data: Sequence[np.ndarray] = (), redirected: Collection[int] = ()) -> None:
        super().__init__()
        self.suspects: list[_Suspect] = []
        self.data, self._redirected = data, redirected
        self._shifted: dict[Node, list[Node]] = {}
        self._wrapped: dict[Node, list[_Suspect]] = {}

    def _step(self, op: Operation, operands: list[Any]) -> Sequence[Any]:
        results: Sequence[Any] = super()._step(op, operands)
        if op.name == "add" and all(map(_is_index, operands)):
            self._shifted[results[0]] = operands
        elif op.name == "select_n" and self._shifted.get(operands[-1], [None])[0] is operands[1]:
            index, length = self._shifted[operands[-1]]
            return [self._wrap(op, index, length, results[0])]
        elif op.name in _RESHAPES:
            if wrapped := [suspect for node in operands for suspect in self._wrapped.get(node, ())]:
                self._wrapped[results[0]] = wrapped
        elif op.name in ("gather", "dynamic_slice", "scan"):
            watch = self._watch_loop if op.name == "scan" else self._watch_read
            if (changed := watch(op, operands, results[0])) != operands:
                return super()._step(op, [*changed])
        elif op.name.startswith("scatter") and _is_index(operands[1]):
            axes = op.params["dimension_numbers"].scatter_dims_to_operand_dims
            self._confirm(operands[1], operands[2])
            if op.params["mode"] != GatherScatterMode.CLIP:
                for column, axis in enumerate(axes):
                    self._watch_drop(
                        op, operands[1].value[..., column], op.shapes[0][axis], results
                    )
        elif op.params.get("name") == "_one_hot" and _is_index(operands[0]) and operands[0].size:
            self._watch_drop(op, operands[0].value, results[0].size // operands[0].size, results)
        return results

    def _note(self, suspect: _Suspect) -> bool:
        """Whether to redirect it."""
        self.suspects.append(suspect)
        return len(self.suspects) - 1 in self._redirected

    def _wrap(self, op: Operation, index: Node, length: Node, result: Node) -> Node:
        """JAX adds the length to a negative index before it reads."""
        raw = index.value
        if raw.min(initial=0) >= 0 or not self._are_codes(raw):
            return result
        suspect = _Suspect("negative", raw, int(length.value.max()), result, op.place)
        if self._note(suspect):
            result = constant(np.where(raw < 0, _another(result.value), result.value))
        self._wrapped[result] = [suspect]
        return result

    def _are_codes(self, index: np.ndarray) -> bool:
        """As opposed to positions such as `[0, -1]` or `arange(n) - 1`, which are meant to wrap."""
        repeats = len(np.unique(index)) < index.size and index.max() >= 0
        return repeats or any(np.array_equal(index, array) for array in self.data)

    def _confirm(self, index: Node, source: Node) -> None:
        for suspect in self._wrapped.get(index, ()):
            suspect.source = source

    def _watch_read(self, op: Operation, operands: list[Node], result: Node) -> list[Node]:
        source, changed, nan = operands[0], list(operands), False
        if op.name == "gather":
            mode, fill = op.params["mode"], op.params["fill_value"]
            # `jnp.take` fills with NaN unless told otherwise. Any other mode was asked for.
            nan = mode == GatherScatterMode.FILL_OR_DROP and fill is not None and np.isnan(fill)
            # `vmap` turns a plain `a[i]` into a gather that clips, but keeps the axis.
            collapsed = op.params["dimension_numbers"].collapsed_slice_dims
            mapped = mode == GatherScatterMode.CLIP and not collapsed
            if mode != GatherScatterMode.PROMISE_IN_BOUNDS and not nan and not mapped:
                return operands
            axes = op.params["dimension_numbers"].start_index_map
            places: list[Any] = [(1, (..., column), axis) for column, axis in enumerate(axes)]
        else:
            places = [(1 + axis, ..., axis) for axis in range(len(source.shape))]
        for i, column, axis in places:
            if op.params["slice_sizes"][axis] != 1 or not _is_index(operands[i]):
                continue
            self._confirm(operands[i], source)
            index, length = operands[i].value[column], source.shape[axis]
            outside = (index < 0) | (index >= length)
            if outside.any() and self._note(
                _Suspect("outside", index, length, result, op.place, source, nan)
            ):
                moved = changed[i].value.copy()
                moved[column] = np.where(outside, _unlike(source, index.clip(0, length - 1)), index)
                changed[i] = constant(moved)
        return changed

    def _watch_drop(self, op: Operation, index: np.ndarray, length: int, results: Any) -> None:
        """Dropping is how these pad, so only codes that run from 1 to the length are suspect."""
        if index.size > 1 and (index.min(), index.max()) == (1, length):
            self._note(_Suspect("dropped", index, length, results[0], op.place, results[0]))

    def _watch_loop(self, op: Operation, operands: list[Node], result: Node) -> list[Node]:
        """Look at the body with each array of codes at its largest, and at its smallest."""
        body, changed = op.params["jaxpr"], list(operands)
        for i, node in enumerate(operands):
            if not (_is_index(node) and self._are_codes(codes := node.value)):
                continue
            for extreme in (codes.max(), codes.min()):
                arguments = [Node(None, (), aval.shape, aval.dtype) for aval in body.in_avals]
                step = np.argwhere(codes == extreme)[0, 0]
                arguments[i] = constant(codes if arguments[i].shape == codes.shape else codes[step])
                inner = Watcher([arguments[i].value] if extreme < 0 else [])
                inner.run(body, arguments)
                for suspect in (s for s in inner.suspects if s.source is not None):
                    suspect.index, suspect.result, suspect.source = codes, result, result
                    if self._note(suspect):
                        inside = suspect.length - 2 if extreme >= suspect.length else 0
                        moved = np.where(codes == extreme, inside, changed[i].value)
                        changed[i] = constant(moved.astype(codes.dtype))
        return changed


def check_indices(
    watcher: Watcher,
    trace: Any,
    nodes: Sequence[Node],
    terms: int,
    point: Mapping[str, np.ndarray],
    arguments: Sequence[Node],
) -> None:
    """Refuse or warn of what `watcher` saw as it ran `trace` on `arguments` and gave `nodes`.

    The first `terms` outputs are the density's. `point` is a likely value of each argument.
    """
    suspects = watcher.suspects
    if not any(suspect.source is not None for suspect in suspects):
        return

    def outputs(redirected: Collection[int]) -> list[np.ndarray]:
        inputs = arguments_of(trace)
        run: Callable = program(inputs, Watcher(watcher.data, redirected).run(trace, inputs))
        return jax.device_get(jax.jit(run)(*point.values()))

    original = outputs(())

    def matters(numbers: list[int]) -> bool:
        found = outputs(numbers)
        for suspect in (suspects[number] for number in numbers):
            # Padding that the density masks still shows in the deterministic sites.
            in_density = any(node.depends_on([suspect.result]) for node in nodes[:terms])
            count = terms if in_density or suspect.result.known else len(nodes)
            for old, new in zip(original[:count], found, strict=False):
                same = np.allclose(old, new, 1e-13, 0, equal_nan=True)
                if not same and (not suspect.gives_nan or not np.isfinite(old).all()):
                    return True
        return False

    for kind in ("outside", "negative", "dropped"):
        numbers = [i for i, s in enumerate(suspects) if s.kind == kind and s.source is not None]
        if numbers and (kind == "dropped" or matters(numbers)):
            first = next(
                (i for i in numbers[:-1] if kind == "dropped" or matters([i])), numbers[-1]
            )
            message = _message(suspects[first], dict(zip(point, arguments, strict=True)))
            if kind == "outside":
                raise ValueError(message)
            warn(message)


def _message(suspect: _Suspect, sites: Mapping[str, Node]) -> str:
    index, length, source = suspect.index, suspect.length, suspect.source
    assert source is not None
    behind = [name for name, node in sites.items() if source.depends_on([node])]
    alike = [name for name in behind if math.prod(sites[name].shape) > 1]
    what = repr(alike[0]) if len(alike) == 1 else "an array"
    place = f" (at {suspect.place})" if suspect.place else ""
    if suspect.kind == "negative":
        return (
            f"{np.count_nonzero(index < 0):,} of the codes that index {what} are negative{place}, "
            "so they count from its end. pandas codes a missing category as -1: drop those rows, "
            "mask them, or give them a group of their own."
        )
    if suspect.kind == "dropped":
        return f"Code {length} is outside {length} groups{place}, and is dropped. {_FROM_ONE}"
    if index.max() < length:
        return (
            f"A negative index is before the start of {what}, whose axis has length {length}"
            f"{place}. If it marks a missing group, drop those rows or mask them."
        )
    from_one = index.min() >= 1 and index.max() == length
    cure = (
        _FROM_ONE if from_one else "Recode the groups, make the array longer, or mask those rows."
    )
    return (
        f"Index {index.max()} is past the end of {what}, whose axis has length {length}{place}. "
        f"JAX would not say so. {cure} `pandas.factorize` numbers any labels from 0."
    )


def _is_index(node: Node) -> bool:
    return node.known and isinstance(node.dtype, np.dtype) and node.dtype.kind in "iu"


def _another(index: np.ndarray) -> np.ndarray:
    return np.where(index > 0, index - 1, index + 1).astype(index.dtype)


def _unlike(source: Node, index: np.ndarray) -> np.ndarray:
    """Other indices. In a table of codes, neighbours are often equal."""
    if not source.known or len(source.shape) != 1:
        return _another(index)
    table = source.value
    return np.where(table[index] == table.max(), table.argmin(), table.argmax())
