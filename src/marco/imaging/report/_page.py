"""report.html: one file that needs nothing else."""

import base64
import io
from importlib.metadata import version
from importlib.resources import files

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from marco.imaging.model._cautions import blur_covariance
from marco.imaging.model._restoration import Restoration
from marco.imaging.model._spectrum import BLUR, PER_COMPONENT
from marco.imaging.report import _plots
from marco.imaging.report._display import Display, without_alpha
from marco.imaging.report._wording import describe

_LARGEST_SIDE = 1024  # of an embedded picture
_DETAIL_SIDE = 512  # a larger image also gets its centre at full resolution


def render_report(
    source_name: str, image: np.ndarray, result: Restoration, display: Display, seed: int
) -> str:
    def pictures(region: tuple[slice, ...]) -> list[str]:
        return [_embed_picture(values[region], display) for values in (image, result.mean)]

    height, width = image.shape[:2]
    centre = tuple(
        slice(max(0, side - _DETAIL_SIDE) // 2, (side + _DETAIL_SIDE) // 2)
        for side in (height, width)
    )
    inferred = [name for name in BLUR + PER_COMPONENT if not result.parameters[name]["fixed"]]
    with matplotlib.style.context("default"):  # whatever the user's matplotlibrc says
        plots = {
            "sd_map": _embed_figure(_plots.sd_map(without_alpha(result.std))),
            "kernel": _embed_figure(_plots.blur_kernel(blur_covariance(result.parameters))),
            "traces": {
                name: _embed_figure(_plots.posterior_and_trace(name, result.posterior[name]))
                for name in inferred
            },
        }
    source = files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        name=source_name,
        height=height,
        width=width,
        findings=describe(result),
        warnings=list(result.warnings.values()),
        whole=pictures((slice(None),)),
        detail=pictures(centre) if max(height, width) > _LARGEST_SIDE else None,
        display=display,
        parameters=result.parameters,
        version=version("marco-mcmc"),
        seed=seed,
        **plots,
    )


def _embed_picture(values: np.ndarray, display: Display) -> str:
    picture = display.picture(without_alpha(values))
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
