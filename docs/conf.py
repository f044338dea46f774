"""The site: ``sphinx-build -W docs docs/_build``. With ``-D plot_gallery=0`` no example runs."""

import re

import skmv

project, release = "skmv", skmv.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
myst_heading_anchors = 2
smartquotes = False  # default="auto" is code

autodoc_typehints = "none"  # the docstrings give types and shapes
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"example_data\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "remove_config_comments": True,
    "write_computation_times": False,
    "download_all_examples": False,
    "notebook_extensions": set(),
}

html_theme = "pydata_sphinx_theme"
html_title = "skmv"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = html_show_sourcelink = False
html_sidebars = {name: [] for name in ("index", "translation", "benchmarks")}


def link_within_the_site(app, name, source):
    """Send links that work in a clone to the pages that the site makes of those files."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = source[0].replace("](../tests/reference/README.md)", "](data.md)")


def link_to_the_changelog(app, path, parent, source):
    """Do the same for the README, which a page includes."""
    source[0] = source[0].replace("](CHANGELOG.md)", "](docs/changelog.md)")


def skip_others(app, what, name, member, skip, options):
    """Leave out scikit-learn's methods, whose docstrings link into its own site."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return skip or not module.startswith("skmv")


def setup(app):
    app.connect("source-read", link_within_the_site)
    app.connect("include-read", link_to_the_changelog)
    app.connect("autodoc-skip-member", skip_others)
