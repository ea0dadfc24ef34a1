"""How `make docs` builds the manual. Its source folder is the checkout, so that links work as in plain Markdown."""

import wfs_server

project = "wfs-server"
release = wfs_server.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*", "examples/README.md", "tests/data/released/README.md"]
myst_heading_anchors = 4
default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
html_theme = "furo"
