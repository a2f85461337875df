"""Settings that come in two forms: one value, such as `seed`, or a list, such as `seeds`."""

from collections.abc import Iterator, Mapping
from typing import Any

# Each one's block, its key for one value, and the value that config.yaml is shipped with.
_SETTINGS = (
    (("deblurring",), "seed", 0),
    (("deblurring",), "image", "camera"),
    (("funnel", "demonstration"), "seed", 0),
    (("theory",), "seed", 0),
)


def _block(settings: Any, path: tuple[str, ...]) -> dict[str, Any]:
    for key in path:
        settings = settings.get(key) if isinstance(settings, Mapping) else None
    return settings if isinstance(settings, dict) else {}


def drop_replaced(below: dict[str, Any], above: Mapping[str, Any]) -> None:
    """Either form in `above` replaces both forms in `below`."""
    for path, key, _ in _SETTINGS:
        forms = {key, f"{key}s"}
        if forms & _block(above, path).keys():
            for form in forms:
                _block(below, path).pop(form, None)


def allow_lists(schema: dict[str, Any], config: Mapping[str, Any]) -> None:
    """Have `schema` take a list of each setting, beside the one value or in its place."""
    for path, key, _ in _SETTINGS:
        block = _block(schema, tuple(part for name in path for part in ("properties", name)))
        items = block["properties"][key]
        block["properties"].setdefault(
            f"{key}s", {"type": "array", "minItems": 1, "uniqueItems": True, "items": items}
        )
        if f"{key}s" in _block(config, path):
            block["required"] = [name for name in block.get("required", ()) if name != key]


def complete(config: dict[str, Any]) -> Iterator[str]:
    """Give each setting both forms, the one value being the list's first. Yields any conflict."""
    for path, key, shipped in _SETTINGS:
        block, name = _block(config, path), ".".join((*path, key))
        if path == ("theory",) and "seeds" not in block:
            continue  # a released rule passes this whole block on as arguments
        one, many = block.get(key, shipped), block.get(f"{key}s", [shipped])
        if many == [shipped]:
            many = [one]
        if one not in (shipped, many[0]):
            yield f"`{name}` is {one!r}, but `{name}s` starts with {many[0]!r}. Remove one of them."
        block |= {key: many[0], f"{key}s": many}
