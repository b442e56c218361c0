"""A digest as HTML: a self-contained page for a risk committee, or tables in a notebook."""

from __future__ import annotations

import base64
import io
from functools import cache
from pathlib import Path

import jinja2

from lossbayes._digest import Digest, Plot
from lossbayes._files import replacing
from lossbayes._format import format_table, format_value
from lossbayes._provenance import Provenance

# Sharp in print and on dense screens.
_DOTS_PER_INCH = 170


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(columns=format_table, shown=format_value)
    return environment


def write_report(digest: Digest, provenance: Provenance, path: Path) -> Path:
    """Write the page. It has no script, and fetches nothing."""
    page = _templates().get_template("_report.html.jinja")
    pictures = [_picture(plot) for plot in digest.plots]
    html = page.render(digest=digest, provenance=provenance, pictures=pictures)
    with replacing(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")
    return path


def notebook_html(digest: Digest, provenance: Provenance) -> str:
    """Return the headline, warnings and tables, in the notebook's own table style."""
    template = _templates().get_template("_report_notebook.html.jinja")
    return template.render(digest=digest, provenance=provenance)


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
