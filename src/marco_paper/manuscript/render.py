"""Filling the manuscript's templates with the results."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2

from marco_paper.errors import StudyError
from marco_paper.files import PathLike, read_json
from marco_paper.manuscript import text
from marco_paper.samplers import LABELS, RHAT_LIMIT

_FILTERS = ("best", "busy", "dagger", "fixed", "listing", "percent", "sci", "sig", "whole")
_APPENDIX = "\n\\appendix\n"

Row = dict[str, Any]


def section_name(template: PathLike) -> str:
    """paper/sections/30_deblurring.tex.j2 -> deblurring"""
    return Path(template).name.removesuffix(".tex.j2").partition("_")[2]


def leads(row: Row, rows: Iterable[Row], column: str, rhat: str = "rhat") -> bool:
    """Whether `row` converged, and no other row that did has more in `column`."""
    converged = [other for other in rows if other[rhat] <= RHAT_LIMIT]
    return row in converged and all(row[column] >= other[column] for other in converged)


def render(template: PathLike, values: dict[str, Any]) -> text.Tex:
    """One template as LaTeX. Text is escaped unless the `tex` filter vouches for it."""
    environment = jinja2.Environment(
        block_start_string="<%",
        block_end_string="%>",
        variable_start_string="<<",
        variable_end_string=">>",
        comment_start_string="<#",
        comment_end_string="#>",
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
        finalize=text.as_tex,
    )
    environment.filters |= {name: getattr(text, name) for name in _FILTERS} | {"tex": text.Tex}
    environment.globals |= {"labels": LABELS, "leads": leads, "rhat_limit": RHAT_LIMIT}
    try:
        source = Path(template).read_text(encoding="utf-8")
        return text.Tex(environment.from_string(source).render(values))
    except jinja2.TemplateSyntaxError as error:
        raise StudyError(f"{template}, line {error.lineno}: {error.message}") from error
    except (jinja2.TemplateError, TypeError) as error:
        raise StudyError(f"{template} cannot be filled in: {error}") from error


def render_manuscript(
    main: PathLike,
    templates: Iterable[PathLike],
    value_files: Iterable[PathLike],
    config: dict[str, Any],
) -> str:
    """The whole manuscript. A section sees its own values, and every section's as `results`.

    What follows a line `\\appendix` in a section is moved to the end.
    The settings are those of the results, from their provenance. `config` stands in without one.
    """
    results = {Path(file).stem: read_json(file) for file in value_files}
    shared = {"config": results.get("provenance", {}).get("config", config), "results": results}
    sections = [
        render(template, shared | results.get(section_name(template), {}))
        for template in sorted(templates, key=lambda template: Path(template).name)
    ]
    parts = [section.partition(_APPENDIX) for section in sections]
    pieces = [body for body, _, _ in parts]
    if appendices := [appendix for _, _, appendix in parts if appendix]:
        pieces += [_APPENDIX, *appendices]
    return render(main, shared | {"sections": list(map(text.Tex, pieces))}) + "\n"
