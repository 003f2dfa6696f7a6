"""The site. From the root of a clone: sphinx-build -W -c docs . build/site

The root is the source folder, so that links between docs/ and notebooks/ are those of the clone.
"""

import importlib.metadata
import inspect

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.util.inspect import stringify_signature

project = "jaxchem"
release = importlib.metadata.version("jaxchem")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # notebooks/execute.py runs them

default_role = "py:obj"  # `name` in a docstring is code, and a link if it is a public name
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_param = False  # arguments that share a line in a docstring keep it
add_function_parentheses = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxchem {release}"
html_math_renderer = "mathml"
html_static_path = ["theme/site.css"]
html_css_files = ["site.css"]
templates_path = ["theme"]
html_additional_pages = {"index": "forward.html"}
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False


def inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_math(writer, node):
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def public_arguments(app, kind, name, value, options, signature, returned):
    """Arguments that begin with an underscore are private."""
    if not signature or "=" not in signature:
        return None
    whole = inspect.signature(value)
    public = [p for p in whole.parameters.values() if not p.name.startswith("_")]
    if len(public) == len(whole.parameters):
        return None
    return stringify_signature(whole.replace(parameters=public), show_annotation=False), None


def added_by_scikit_learn(app, kind, name, value, skip, options):
    """Its `set_fit_request` and the like refer to its own manual."""
    return True if name.endswith("_request") else None


def setup(app):
    # Browsers draw MathML themselves, so that the site needs no network.
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
    app.connect("autodoc-process-signature", public_arguments)
    app.connect("autodoc-skip-member", added_by_scikit_learn)
    app.add_lexer("csv", TextLexer)
