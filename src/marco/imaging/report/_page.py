"""report.html: one file that needs nothing else."""

import base64
import io
from collections.abc import Callable
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from marco.imaging._pixels import split_alpha
from marco.imaging.files._picture import Picture, PixelSize
from marco.imaging.model.spectral._spectrum import PER_COMPONENT
from marco.imaging.report import _plots
from marco.imaging.report._display import MOST_SHOWN, Display
from marco.imaging.report._wording import Plane, all_warnings, describe, printable

_LARGEST_SIDE = 1024  # of an embedded picture
_DETAIL_SIDE = 512  # a larger image also gets its centre at full resolution
_MOST_TRACED = 4  # planes: the plots take longer to draw than a small plane takes to restore


def render_report(source_name: str, picture: Picture, planes: list[Plane], seed: int) -> str:
    size, restored = picture.pixel_size, [plane for plane in planes if plane.result]
    with matplotlib.style.context("default"):  # whatever the user's matplotlibrc says
        sections = [_section(plane, size, number) for number, plane in enumerate(restored)]
    source = files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    height, width = planes[0].image.shape[:2]
    return environment.from_string(source).render(
        name=source_name,
        height=height,
        width=width,
        pixel=size and f"{size.across:.4g} × {size.down:.4g} {printable(size.unit)}",
        warnings=[message for _, message in all_warnings(planes)],
        sections=sections,
        version=version("marco-mcmc"),
        seed=seed,
    )


def _section(plane: Plane, size: PixelSize | None, number: int) -> dict[str, Any]:
    result = plane.result
    assert result is not None
    words = {
        "label": plane.label.capitalize(),
        "findings": describe(result, size),
        "result": result,
    }
    if number >= MOST_SHOWN:
        return words | {"whole": None}
    display, sides = Display.for_plane(plane), plane.image.shape[:2]

    def pictures(region: tuple[slice, ...]) -> list[str]:
        return [_embed_picture(values[region], display) for values in (plane.image, result.mean)]

    centre = tuple(slice(max(0, n - _DETAIL_SIDE) // 2, (n + _DETAIL_SIDE) // 2) for n in sides)
    own = [name for name in ("length", "angle", "radius") if name in result.parameters]
    main = [*(own or ("s1", "s2", "rho")), *PER_COMPONENT] if number < _MOST_TRACED else []

    def overlay(plot: Callable[..., Figure], marks: np.ndarray, image: np.ndarray) -> str | None:
        if not marks.any():
            return None
        backdrop = np.asarray(display.picture(split_alpha(image)[0]).convert("L"))
        return _embed_figure(plot(marks, backdrop))

    return words | {
        "display": display,
        "whole": pictures((slice(None),)),
        "detail": pictures(centre) if max(sides) > _LARGEST_SIDE else None,
        "mask": overlay(_plots.mask_map, plane.codes, plane.image),
        "unreliable": overlay(_plots.unreliable_map, result.unreliable, result.mean),
        "sd_map": _embed_figure(_plots.sd_map(split_alpha(result.std)[0])),
        "kernel": _embed_figure(_plots.blur_kernel(result.kernel)),
        "traces": {
            name: _embed_figure(_plots.posterior_and_trace(name, result.posterior[name]))
            for name in main
            if not result.parameters[name]["fixed"]
        },
    }


def _embed_picture(values: np.ndarray, display: Display) -> str:
    picture = display.picture(split_alpha(values)[0])
    picture.thumbnail((_LARGEST_SIDE, _LARGEST_SIDE))
    buffer = io.BytesIO()
    picture.save(buffer, "png")
    return _data_address(buffer)


def _embed_figure(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return _data_address(buffer)


def _data_address(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
