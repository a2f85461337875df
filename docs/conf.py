"""The manual as a site, for `make manual`. The README is its first page."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "MarCo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"  # which browsers draw themselves, so the site needs no network
root_doc = "README"
include_patterns = ["README.md", "docs", "docs/**"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"


def _list_pages(app, name, source):
    """The sidebar follows the README's table of pages, so a page that it lacks is an error."""
    if name == root_doc:
        table = source[0].partition("## Manual")[2]
        for part, links in re.findall(r"^\| ([\w -]+) \| (\[.+) \|$", table, re.M):
            pages = "\n".join(re.findall(r"\]\((.+?\.md)\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n{pages}\n```\n"


def _add_index(app, error):
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def _write_formula(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    # The converter leaves out the spaces that TeX puts round these.
    spaced = re.sub(r"\\(log|det)\b", r"\g<0>\\,", node.astext()).replace(r"\sim", r"\;\sim\;")
    translator.body.append(convert(spaced, display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.connect("source-read", _list_pages)
    app.connect("build-finished", _add_index)
