"""Sphinx's settings. `make docs` builds the site from these pages and from the docstrings."""

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import gltgjax

project = html_title = "gltgjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False

myst_heading_anchors = 3  # the anchors that a repository's browser gives to headings
smartquotes_action = "D"  # dashes but not quotes, as the docstrings quote strings of code
default_role = "literal"
autodoc_typehints = "none"  # the docstrings say more than `ArrayLike` does
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Link the bare name of a public class to the reference, and `gj.name`, which must be there."""
    for literal in list(page.findall(nodes.literal)):
        text = literal.astext().split("(")[0]
        name = text.removeprefix("gj.")
        is_public = name.split(".")[0] in gltgjax.__all__ and (name != text or name[0].isupper())
        if is_public and isinstance(literal.parent, nodes.paragraph):
            link = pending_xref("", literal.deepcopy(), refdomain="py", reftype="obj", refwarn=name != text)
            link["reftarget"] = f"gltgjax.{name}"
            literal.replace_self(link)


def list_statuses(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """Add each member of `Status` to its docstring, with its advice."""
    if thing is gltgjax.Status:
        lines += [f"- `{status.name}`: {status.advice}." for status in gltgjax.Status] + [""]


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-docstring", list_statuses)
