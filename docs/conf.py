"""Sphinx settings for the site. `development.md` says how to build it.

The pages are plain Markdown that GitHub can show, so what only Sphinx understands is added here.
"""

import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxtrans
import jaxtrans.sklearn
from jaxtrans._api.result import Bootstrap

jaxtrans.Bootstrap = Bootstrap  # users get one from `Fit.bootstrap`, and never name it

README = Path(__file__).parent.parent / "README.md"
# A one-letter symbol with a subscript, as in Λ_θ or d_sk, or a power, as in y^θ or n^(−1/5).
SCRIPT = re.compile(
    r"(?<![A-Za-z0-9_]{2})(?<=\S)_([a-zXβεθ]{1,2}\u0302?|\{[^}]+\})(?![A-Za-z_])"
    r"|(?<=\S)\^(\([^)]+\)|θ[₁₂]?|\d+(?:\.\d+)?)"
)

project = "jaxtrans"
release = jaxtrans.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
smartquotes_action = "D"  # dashes only, as the quotes of option values must stay straight

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # many annotations name private types
autodoc_preserve_defaults = True
napoleon_use_ivar = True
strip_signature_backslash = True  # or `theta_` loses its underscore
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False


def front_page() -> str:
    """The README, with its links made relative to this folder and its table of pages as a menu."""
    text = README.read_text("utf-8")
    pages = re.findall(r"^\| \[[^]]+\]\(docs/([\w-]+)\.md\)", text, re.M)
    text = re.sub(r"\]\((?!docs/|https?:|#)", "](path:../", text).replace("](docs/", "](")
    return "\n".join([text, "```{toctree}", ":hidden:", *pages, "```"])


def reference() -> str:
    """A section for each kind of public name."""
    public = {f"jaxtrans.{name}": getattr(jaxtrans, name) for name in jaxtrans.__all__}
    classes = [name for name, value in public.items() if inspect.isclass(value)]
    errors = [name for name in classes if issubclass(public[name], Exception)]
    functions = [name for name, value in public.items() if callable(value) and name not in classes]
    options = [name for name in classes if name not in [*errors, "jaxtrans.Fit"]]
    estimators = [f"jaxtrans.sklearn.{name}" for name in jaxtrans.sklearn.__all__]
    # scikit-learn adds these methods, and their docstrings link to its own manual.
    members = "\n   :members:\n   :exclude-members: set_fit_request, set_score_request"
    sections = {
        "Overview": [
            "automodule:: jaxtrans",
            "data:: __version__\n\n   The version of the installed package, as text.",
        ],
        "Functions": [f"autofunction:: {name}" for name in functions],
        # Users never call the constructor, so the empty brackets hide its argument.
        "The fitted model": [f"autoclass:: jaxtrans.Fit(){members}"],
        "The result of a bootstrap": [
            "note:: This class is not imported by name. ``fit.bootstrap`` returns an instance.",
            f"autoclass:: jaxtrans.Bootstrap(){members}\n   :inherited-members:",
        ],
        "Options of a model": [f"autoclass:: {name}{members}" for name in options],
        "Errors and warnings": [f"autoexception:: {name}" for name in errors],
        "scikit-learn": [
            "automodule:: jaxtrans.sklearn",
            *(f"autoclass:: {name}{members}" for name in estimators),
        ],
    }
    return "".join(
        f"\n## {title}\n\n```{{eval-rst}}\n" + "".join(f".. {e}\n\n" for e in entries) + "```\n"
        for title, entries in sections.items()
    )


def hide_private_arguments(app, what, name, value, options, signature, result):
    return signature and re.sub(r", _\w+=[^,)]+", "", signature), result


def complete_page(app, name, source):
    source[0] = source[0].replace("](../CHANGELOG.md)", "](path:../CHANGELOG.md)")
    if name == "index":
        app.env.note_dependency(README)
        source[0] = front_page()
    elif name == "api":
        source[0] += reference()


def set_scripts(app, doctree):
    """Set the subscripts and powers that running text spells with _ and ^."""
    for text in list(doctree.findall(nodes.Text)):
        if type(text.parent) not in (nodes.paragraph, nodes.strong, nodes.inline):
            continue
        first, *rest = SCRIPT.split(text)
        parts = [nodes.Text(first)]
        for low, high, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
            script = nodes.subscript if low else nodes.superscript
            parts += [script(text=(low or high).strip("{}()")), nodes.Text(after)]
        if rest:
            text.parent.replace(text, parts)


def write_formula(writer, node):
    """Browsers draw MathML themselves, so the site needs no script or font from another host."""
    # The converter leaves out the thin spaces that TeX puts around a function's name.
    latex = re.sub(r"(?<=[\w})] )(?=\\(log|exp|sin))|(?<=\\log |\\sin )", r"\\,", node.astext())
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(latex, display="block")}</div>')
    else:
        writer.body.append(convert(latex))
    raise nodes.SkipNode


def setup(app):
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("source-read", complete_page)
    app.connect("doctree-read", set_scripts)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
