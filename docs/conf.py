"""Settings for the manual's site. `make docs` builds it, from the repository's root."""

import inspect
import logging
import shutil
from importlib import import_module
from importlib.metadata import version as installed_version
from pathlib import Path

# A dependency of the theme turns on the log messages of every package.
logging.getLogger("pytensor").setLevel(logging.WARNING)

project = "lossbayes"
release = version = installed_version("lossbayes")

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    # MathJax is copied into the site, which then needs no network.
    "sphinx-mathjax-offline",
]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*"]

# The pages are written for GitHub, so these follow its links and formulas.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_dmath_allow_space = myst_dmath_allow_digits = False
nb_execution_mode = "off"

autosummary_generate = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
default_role = "code"
napoleon_use_ivar = True
napoleon_use_param = False

html_theme = "furo"
html_title = f"lossbayes {release}"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]

PACKAGES = [
    "lossbayes",
    *(f"lossbayes.{name}" for name in ("models", "samplers", "diagnostics", "risk")),
]
CONTENTS = {
    "Start": ["docs/tutorial", "docs/results", "docs/checking", "docs/glossary"],
    "Models": [
        f"docs/{page}"
        for page in (
            *("vine", "tails", "families", "what-if"),
            *("events", "present-value", "loss-ratio", "credibility", "company"),
        )
    ],
    "Notebooks": ["notebooks/*"],
    "Using it": [
        f"docs/{page}"
        for page in ("input", "output", "command-line", "extending", "diagnostics", "batches")
    ],
    "Reference": ["docs/api", *(f"docs/reference/{name}" for name in PACKAGES), "CHANGELOG"],
    "Background": [
        f"docs/{page}"
        for page in (
            *("validation", "held-out", "vine-method"),
            *("papers", "bibliography", "architecture"),
        )
    ],
}


def reference_page(package, name, item):
    lines = [name, "=" * len(name), "", f".. currentmodule:: {package}", ""]
    if not inspect.isclass(item):
        return [*lines, f".. autofunction:: {name}"]
    # What a class inherits from PyMC or from Python is documented there.
    foreign = [base.__name__ for base in item.__mro__ if "lossbayes" not in base.__module__]
    return [
        *lines,
        f".. autoclass:: {name}",
        "   :members:",
        f"   :inherited-members: {', '.join(foreign)}",
    ]


def write_reference(app):
    """One page for each package, and one for each of its public names."""
    folder = Path(app.confdir, "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for package in PACKAGES:
        module = import_module(package)
        items = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        pages = {
            f"{package}.{name}": reference_page(package, name, item)
            for name, item in items.items()
            if callable(item)
        }
        names = [f"   {page}" for page in pages]
        pages[package] = [
            package,
            "=" * len(package),
            "",
            ".. autosummary::",
            "   :nosignatures:",
            "",
        ]
        pages[package] += [line.replace("   ", "   ~") for line in names]
        pages[package] += ["", ".. toctree::", "   :hidden:", "", *names]
        for page, lines in pages.items():
            (folder / f"{page}.rst").write_text("\n".join([*lines, ""]), encoding="utf-8")


def add_contents(app, name, source):
    """The sidebar hangs from the README, which must stay plain Markdown on GitHub."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n\n" + "\n".join(lines) + "\n"


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
