"""Sphinx settings. The build runs the tutorials, and needs no network."""

import textwrap
import warnings

import pyro

import torch_bwvi

project, release = "torch_bwvi", torch_bwvi.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
    "sphinxcontrib.katex",  # ships its script, so equations render offline too
]
exclude_patterns = ["_build"]
html_theme, html_title = "furo", "torch_bwvi"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["manual.css"]
myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar = True
bibtex_bibfiles, bibtex_reference_style = ["references.bib"], "author_year"

# Browsers draw MathML with no style sheet or font from the network.
katex_options, katex_css_path = 'output: "mathml"', "katex-math.css"

TUTORIALS = [
    "quickstart", "svi_swap", "hierarchical", "volatility", "bimodal", "torch_loop", "digits",
    "poor_fit", "chains", "oral_dose", "workflow",
]  # fmt: skip
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": ".",
    "ignore_pattern": r"sharded|lightning_loop|paper",
    "within_subsection_order": lambda name: TUTORIALS.index(name.removesuffix(".py")),
    "reset_modules": ("matplotlib", lambda settings, name: pyro.clear_param_store()),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}
# A tutorial shows its warnings without the paths of the machine that built it, and without ArviZ's
# daily notice of its next version.
warnings.formatwarning = lambda message, kind, *_: (
    textwrap.fill(f"{kind.__name__}: {message}", 80) + "\n"
)
warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
suppress_warnings = ["config.cache"]  # the order above is a function, which cannot be cached
