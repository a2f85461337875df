"""The manual as a site, for `make manual`. The README is its first page."""

import re
from pathlib import Path

project = html_title = "MarCo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
root_doc = "README"
include_patterns = ["README.md", "docs", "docs/*.md"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"


def _list_pages(app, name, source):
    """The sidebar follows the README's table of pages, so a page that it lacks is an error."""
    if name == root_doc:
        table = source[0].partition("## Manual")[2]
        listed = "\n".join(re.findall(r"^\| \[[^]]+\]\((.+?\.md)\)", table, re.M))
        source[0] += f"\n```{{toctree}}\n:hidden:\n{listed}\n```\n"


def _add_index(app, error):
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app):
    app.connect("source-read", _list_pages)
    app.connect("build-finished", _add_index)
