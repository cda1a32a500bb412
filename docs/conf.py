"""Build with: sphinx-build -W docs docs/_build"""

import warnings

import skdid
from skdid.exceptions import FewClustersWarning

project, release = "skdid", skdid.__version__
html_title, html_theme, html_show_copyright = "skdid", "furo", False
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx_gallery.gen_gallery"]
html_static_path, html_css_files = ["_static"], ["wide.css"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "write_computation_times": False,
    "download_all_examples": False,
}
warnings.simplefilter("ignore", FewClustersWarning)
