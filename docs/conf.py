"""Sphinx's settings for the manual: ``make docs``.

The source folder is the repository's root, so a relative link means the same on the site as on a
code host, even one that leaves ``docs/``.
"""

import logging
import sys
from pathlib import Path

# The docstrings are this checkout's, whichever copy of the package is installed.
sys.path.insert(0, str(Path(__file__).parents[1]))
# One of the theme's dependencies would otherwise make every library log its routine messages.
logging.basicConfig(level=logging.WARNING)

project = html_title = "bayes_jmcm"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "docs.extensions.gallery",
    "docs.extensions.mathml",
    "docs.extensions.navigation",
    "docs.extensions.reference",
]

root_doc = "README"
include_patterns = [
    "README.md",
    "docs/**",
    "notebooks/*",
    "models/**.md",
    "studies/**.md",
    "bayes_jmcm/data/examples/CREDITS.md",
]
# Hidden folders and built files would otherwise be walked, and .venv is large.
exclude_patterns = [".*", "**/.*", "build"]


def pages(folder: str, names: str) -> list[str]:
    return [f"docs/{folder}/{name}" for name in names.split()]


# A page that is in neither of these fails the build.
navigation_sections = {
    "Start": pages("start", "installing first-analysis choosing coming-from"),
    "Tutorials": ["notebooks/README"],
    "How-to": pages(
        "how-to",
        """data files formulas fitting flexible random-effects sites variance-and-dependence smooths
        missed-visits means tests forecasts trials imputation discrete lorelogram priors comparing
        pymc large-data""",
    ),
    "Methods": pages(
        "methods",
        "model covariance priors fitting schedule means small-samples copula lorelogram checks",
    ),
    "Reference": pages(
        "reference", "api command-line combinations limits warnings glossary upgrading"
    ),
    "Evidence": [*pages("evidence", "validation studies performance"), "models/README"],
    "Developers": pages("developers", "architecture"),
}
navigation_children = {
    "docs/how-to/data": ["bayes_jmcm/data/examples/CREDITS"],
    "docs/reference/api": pages(
        "reference/api",
        """models fit bootstrap posterior lorelogram imputation pymc records options data selection
        plots errors""",
    ),
    "docs/evidence/studies": ["studies/README"],
    "models/README": ["models/published/README"],
    "notebooks/README": ["notebooks/[0-9]*"],
    "studies/README": ["studies/papers/published/README"],
}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# Dashes alone: with curled quotes, a parameter's choices could not be pasted as code.
smartquotes_action = "D"
nb_execution_mode = "off"

autodoc_default_options = {"members": True}
# The docstrings give the types in words, where the annotations use the package's own aliases.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
# A name in single backticks is a link if the reference has it, and plain code if not.
default_role = "py:obj"
napoleon_google_docstring = False
# The usual styles take "aic, bic : float" for one attribute.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
