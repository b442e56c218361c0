"""One look for every plot, with any column name in it. Matplotlib's own settings stay untouched."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from lossbayes.numerics._warnings import ignoring

# Blue, vermilion, green, amber, purple, sky and grey: distinct under colour blindness too.
COLORS = ("#1f5f99", "#d1541f", "#1b8a6b", "#d99a00", "#9a5ba6", "#56a8dc", "#6b7480")

_INK = "#39424e"
_JAPANESE_FAMILIES = (
    "Noto Sans CJK JP",
    "Noto Sans JP",
    "Hiragino Sans",
    "Yu Gothic",
    "Meiryo",
    "MS Gothic",
    "IPAexGothic",
    "IPAGothic",
    "TakaoGothic",
    "Arial Unicode MS",
)
_JAPANESE_FILES = re.compile(r"NotoSans(CJK(jp)?|JP)-(Regular|VF)|ipa(ex)?g|TakaoGothic", re.I)
_JAPANESE_TEXT = re.compile("[\u3000-\u9fff\uff00-\uffef]")
_offscreen = ContextVar("offscreen", default=False)


class _Figure(Figure):
    """A figure that finds a font for Japanese text whenever it is drawn."""

    def draw(self, renderer: Any) -> None:
        with self._fonts():
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with self._fonts():
            return super().get_tightbbox(*args, **kwargs)

    def tight_layout(self, **kwargs: Any) -> None:
        with self._fonts():
            super().tight_layout(**kwargs)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # A notebook shows a cell's value, and then each open figure: close it, or it shows twice.
        if "inline" in mpl.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}

    @contextmanager
    def _fonts(self) -> Iterator[None]:
        for text in self.findobj(Text):
            if _JAPANESE_TEXT.search(text.get_text()):
                families = [*text.get_fontfamily(), *_japanese_fonts()]
                text.set_fontfamily(list(dict.fromkeys(families)))
        with ignoring("Glyph .* missing|Matplotlib currently does not"):
            yield


@cache
def _japanese_fonts() -> tuple[str, ...]:
    """Return the best installed font for Japanese, if there is one."""

    def best() -> tuple[str, ...]:
        known = set(font_manager.fontManager.get_font_names())
        return tuple(family for family in _JAPANESE_FAMILIES if family in known)[:1]

    if not best():
        # Matplotlib lists fonts once, and so misses any that were installed later.
        for path in font_manager.findSystemFonts():
            if _JAPANESE_FILES.match(Path(path).name):
                font_manager.fontManager.addfont(path)
    if not best():
        logging.getLogger("lossbayes").warning(
            "Plots show Japanese names as boxes until a font such as Noto Sans CJK JP is installed."
        )
    return best()


def label(text: object) -> str:
    """Return a user's text so that Matplotlib shows it as it is."""
    shown = " ".join(str(text).split()).replace("$", r"\$")
    # Legends drop labels that start with an underscore.
    return f" {shown}" if shown.startswith("_") else shown


@contextmanager
def offscreen() -> Iterator[None]:
    """Keep the figures made inside out of pyplot, so that no window or notebook shows them."""
    token = _offscreen.set(True)
    try:
        yield
    finally:
        _offscreen.reset(token)


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **subplots_kw: Any
) -> tuple[Figure, Any]:
    """Return a styled figure and its axes, as `pyplot.subplots` does. `size` is in inches."""
    size = size or (min(3.0 + 4.0 * columns, 11.0), 1.4 + 2.6 * rows)
    if _offscreen.get():
        figure: Figure = _Figure(figsize=size, layout="constrained")
    else:
        from matplotlib import pyplot

        # Not `rc_context`, which would undo what a notebook's backend sets up on first use.
        with ignoring("More than .* figures have been opened"):
            figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    axes = figure.subplots(rows, columns, **subplots_kw)
    for panel in np.ravel(axes):
        _style_axes(panel)
    return figure, axes


def _style_axes(axes: Axes) -> None:
    axes.set_prop_cycle(color=COLORS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#9aa3ad")
    axes.tick_params(color="#9aa3ad", labelcolor=_INK, labelsize=9)
    axes.xaxis.label.set_color(_INK)
    axes.yaxis.label.set_color(_INK)
    axes.grid(color="#e6e9ed", linewidth=0.7)
    axes.set_axisbelow(True)
