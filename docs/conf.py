"""Build the site from the Markdown pages, the docstrings and the notebooks."""

import shutil
from pathlib import Path
from typing import Any

import cmtf_sklearn

project, release = "cmtf_sklearn", cmtf_sklearn.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout = "force", 600
nb_execution_raise_on_error = True
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "literal"
numpydoc_show_class_members = False
autodoc_typehints = "none"

html_theme, html_title = "pydata_sphinx_theme", project
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6, "show_toc_level": 2}

# Kept out of the pages, so that those read well in the repository too.
CONTENTS = {
    "index": "recipes guide examples api evidence development",
    "guide": "tables options prediction inspection scale mathematics",
    "examples": "notebooks/serology notebooks/recommender notebooks/clustering "
    "notebooks/missing_data notebooks/overfactoring notebooks/rank_search",
    "evidence": "accuracy speed paper",
}


def for_the_site(app: Any, page: str, source: list[str]) -> None:
    """Add a page's table of contents, and point its links at the copied notebooks."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")
    if page in CONTENTS:
        entries = "\n".join(CONTENTS[page].split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"


def setup(app: Any) -> None:
    """Copy the notebooks to where Sphinx looks for pages."""
    docs = Path(__file__).parent
    shutil.copytree(docs.parent / "notebooks", docs / "notebooks", dirs_exist_ok=True)
    app.connect("source-read", for_the_site)
