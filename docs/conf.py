"""The manual as a site, for `make manual`. The README is its first page."""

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
        rows = (line for line in source[0].splitlines() if line.startswith("| ["))
        pages = [row.partition("](")[2].partition(")")[0] for row in rows]
        listed = "\n".join(page for page in pages if page.endswith(".md"))
        source[0] += f"\n```{{toctree}}\n:hidden:\n{listed}\n```\n"


def _add_index(app, error):
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app):
    app.connect("source-read", _list_pages)
    app.connect("build-finished", _add_index)
