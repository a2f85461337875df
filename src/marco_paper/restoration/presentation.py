"""The table, figure and section of the comparison between the two models."""

from typing import Any

from matplotlib.figure import Figure

from marco_paper import runs
from marco_paper.files import PathLike, write_csv, write_json
from marco_paper.style import TEXT_WIDTH, new_figure, save_figure

_PANELS = {
    "truth": "Sharp",
    "observed": "Blurred and cropped",
    "paper_cropped": "The paper's model",
    "improved_cropped": "The improved model",
}
_MOST_SHOWN = 4  # photographs that fit on a page


def present(run_path: PathLike, to: Any) -> None:
    """Write the files `to.table`, `to.figure` and `to.section`."""
    run = runs.load(run_path)
    rows, blur = run.header["rows"], run.header["blur"]
    write_csv(to.table, rows)
    worst = {}
    for fit in dict.fromkeys(row["fit"] for row in rows):
        own = [row for row in rows if row["fit"] == fit]
        errors = [(row[s] - blur[s], row[f"{s}_sd"], blur[s]) for row in own for s in ("s1", "s2")]
        worst[fit] = {
            "width_error": max(abs(error) / truth for error, _, truth in errors),
            "width_error_in_sds": max(abs(error) / max(sd, 1e-12) for error, sd, _ in errors),
            "gain_db": min(row["gain_db"] for row in own),
            "coverage": min(row["coverage"] for row in own),
        }
    write_json(to.section, {**run.header, "worst": worst})
    save_figure(to.figure, _figure(run))


def _figure(run: runs.Run) -> Figure:
    count = min(_MOST_SHOWN, sum(name.endswith("_truth") for name in run.arrays))
    figure = new_figure(0.2 + count * TEXT_WIDTH / len(_PANELS))
    for index, panels in enumerate(figure.subplots(count, len(_PANELS), squeeze=False)):
        for axes, (key, title) in zip(panels, _PANELS.items(), strict=True):
            axes.imshow(run.arrays[f"{index}_{key}"], vmin=0, vmax=1)
            axes.set_axis_off()
            if index == 0:
                axes.set_title(title)
    return figure
