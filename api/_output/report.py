"""A digest as HTML: a self-contained page for a risk committee, or tables in a notebook."""

from __future__ import annotations

import base64
import importlib
import io
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import jinja2

from lossbayes._output.digest import Digest, Plot
from lossbayes._output.files import replacing
from lossbayes._output.format import (
    basis_line,
    capital_line,
    digits_of,
    explain_interval,
    flatten,
    format_headline,
    format_interval,
    format_table,
    format_value,
)
from lossbayes._output.provenance import Provenance

# Sharp in print and on dense screens.
_DOTS_PER_INCH = 170
# Column names as a committee reads them: to it, "var" is a variance.
_TERMS = {
    "var": "VaR",
    "tvar": "TVaR",
    "sd": "SD",
    "se": "SE",
    "mcse": "MCSE",
    "ess": "ESS",
    "nif": "NIF",
    "cd": "CD",
    "geweke": "Geweke",
    "r_hat": "R-hat",
}


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        columns=format_table, shown=format_value, interval=format_interval, meaning=explain_interval
    )
    environment.filters.update(
        basis=basis_line, figure=format_headline, capital=capital_line, digits=digits_of
    )
    return environment


def write_report(digest: Digest, provenance: Provenance, path: Path) -> Path:
    """Write the page. It has no script, and fetches nothing."""
    page = _templates().get_template("report.html.jinja")
    pictures = _pictures(digest.plots)
    html = page.render(
        digest=digest, provenance=provenance, pictures=pictures, headings=_headings(digest)
    )
    with replacing(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")
    return path


def notebook_html(digest: Digest, provenance: Provenance) -> str:
    """Return the headline, warnings and tables, in the notebook's own table style."""
    template = _templates().get_template("notebook.html.jinja")
    return template.render(digest=digest, provenance=provenance)


def _headings(digest: Digest) -> dict[str, str]:
    """Spell out column names such as tvar_share, but not the user's own, which also label rows."""
    grids = [flatten(table.shown) for table in digest.tables]
    own = {str(name) for grid in grids for column in grid.columns[: grid.labels] for name in column}
    return {
        name: _TERMS.get(name) or " ".join(_TERMS.get(word, word) for word in name.split("_"))
        for grid in grids
        for name in grid.header
        if name not in own and name.isidentifier() and name.islower()
    }


def _pictures(plots: Sequence[Plot]) -> list[dict[str, object]]:
    if not plots:
        return []
    from lossbayes._batch.forks import side_by_side

    # Before any fork, so that Matplotlib is loaded only once.
    importlib.import_module("lossbayes._core.plots")
    return side_by_side([partial(_picture, plot) for plot in plots])


def _picture(plot: Plot) -> dict[str, object]:
    from lossbayes.diagnostics._style import offscreen

    image = io.BytesIO()
    with offscreen():
        figure = plot.draw()
        figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, facecolor="white")
    return {
        "caption": plot.caption,
        "inches": round(float(figure.get_figwidth()), 2),
        "png": base64.b64encode(image.getvalue()).decode("ascii"),
    }
