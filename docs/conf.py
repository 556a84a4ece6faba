"""Sphinx configuration."""

import os
import warnings

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx_gallery.sorting import ExplicitOrder

# Keep progress bars and the cluster's log out of the examples' output.
os.environ["TQDM_DISABLE"] = "1"
os.environ["DASK_LOGGING__DISTRIBUTED"] = "warning"
# A warning on a page shows its text, without the path of the file that raised it.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

project = "xspde"
copyright = (
    "the xspde developers. The sample data are © British Crown copyright, Met Office, under the "
    "Open Government Licence"
)
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
html_theme = "furo"
html_title = "xspde"
html_static_path = ["examples/gallery.css"]
html_css_files = ["gallery.css"]
html_math_renderer = "mathml"
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

GALLERY = [
    "range_through_time",
    "range_by_level",
    "groupby",
    "clouds",
    "downscale",
    "stations",
    "outliers",
    "rain",
    "vorticity",
    "hourly",
    "series",
    "area_mean",
    "exceedance",
    "compare_models",
    "cluster",
    "turbulence",
]
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in GALLERY]),
    "capture_repr": (),
    "download_all_examples": False,
    "min_reported_time": float("inf"),
    "reset_modules": (),  # A reset makes Matplotlib forget the CF calendars.
    "show_signature": False,
    "write_computation_times": False,
}


def write_mathml(writer, node):
    """Browsers draw MathML themselves, whereas MathJax would have to be downloaded."""
    is_block = isinstance(node, nodes.math_block)
    math = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div class="math">{math}</div>' if is_block else math)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
