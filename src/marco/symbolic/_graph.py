"""Lazy arrays that do not depend on x. Those that do not depend on y either are computed once."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

Shape = tuple[int, ...]

_creation = itertools.count()


class Node:
    """`function(*inputs)`, not yet computed. Without a function it is an argument, such as y."""

    def __init__(
        self,
        function: Callable[..., Any] | None,
        inputs: Sequence["Node"],
        shape: Shape,
        dtype: Any,
    ) -> None:
        self.function = function
        self.inputs = tuple(inputs)
        self.shape = tuple(shape)
        self.dtype = dtype
        self.order = next(_creation)
        self.known: bool = function is not None and all(node.known for node in inputs)
        # (operation, its operands, which of its outputs), for a node that came from the trace.
        self.origin: tuple[Any, Sequence[Node], int] | None = None
        # The same constant in the user's own precision, where that is single.
        self.narrow: Node = self
        self._value: Any = None

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=np.int64))

    @property
    def value(self) -> Any:
        """The value of a known node."""
        for node in _ancestors([self], stop=lambda node: node._value is not None):
            assert node.function is not None
            with np.errstate(all="ignore"):
                value = node.function(*(parent._value for parent in node.inputs))
            node._value = jax.tree.map(_to_numpy, value)
        return self._value

    def depends_on(self, arguments: Sequence["Node"]) -> bool:
        return not set(arguments).isdisjoint(_ancestors([self], stop=lambda node: node.known))


def constant(value: Any) -> Node:
    value = _to_numpy(value)
    return Node(lambda: value, (), value.shape, value.dtype)


def program(arguments: Sequence[Node], outputs: Any) -> Callable[..., Any]:
    """A JAX function from the values of any nodes to those of `outputs`, a pytree of nodes."""
    (leaves, tree), given = jax.tree.flatten(outputs), set(arguments)
    nodes = _ancestors(leaves, lambda node: node.known or node.function is None or node in given)
    used = [*leaves, *(parent for node in nodes for parent in node.inputs)]
    # Keyed by number, so that the function keeps none of the derivation's workings alive.
    constants = {node.order: node.value for node in used if node.known}
    steps: list[Any] = [(n.order, n.function, [p.order for p in n.inputs]) for n in nodes]
    inputs, results = [node.order for node in arguments], [node.order for node in leaves]

    def run(*values: Any) -> Any:
        found = constants | dict(zip(inputs, values, strict=True))
        for number, function, parents in steps:
            found[number] = function(*(found[parent] for parent in parents))
        return jax.tree.unflatten(tree, [jax.numpy.asarray(found[number]) for number in results])

    return run


def history(outputs: Sequence[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """These nodes and the operands that the trace made them from, earliest first, up to `stop`."""
    return _ancestors(outputs, stop, lambda node: node.origin[1] if node.origin else ())


def _ancestors(
    nodes: Sequence[Node],
    stop: Callable[[Node], bool],
    parents: Callable[[Node], Sequence[Node]] = lambda node: node.inputs,
) -> list[Node]:
    """The nodes and all they need, in an order that can be run. No recursion: loops run deep."""
    seen: set[Node] = set()
    pending = list(nodes)
    while pending:
        node = pending.pop()
        if node not in seen and not stop(node):
            seen.add(node)
            pending.extend(parents(node))
    return sorted(seen, key=lambda node: node.order)


def _to_numpy(value: Any) -> Any:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.extended
    )
    return value if is_key else np.asarray(value)
