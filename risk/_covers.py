"""Layers on each cell and on the total: checked, applied to simulated losses, and saved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._layer import Layer
from lossbayes.numerics._types import Floats

# Sees a layer, and the losses that reach it as outcomes x rows.
SeeLayer = Callable[[Layer, Floats], None]


class Cover(NamedTuple):
    """Layers on each row of some cells, and then one on the sum of what those leave."""

    each: Mapping[int, Layer]
    total: Layer | None
    # Whether to go on with what the layers pay, or with what is left.
    ceded: bool

    @classmethod
    def checked(
        cls, each: Mapping[int, Any], total: Any, ceded: bool, names: Sequence[Any] | None
    ) -> Cover:
        """From the arguments of `net` or `ceded`. `names` are given if `each` was a dict."""
        cover = cls({k: layer for k, layer in each.items() if layer is not None}, total, ceded)
        if not list(cover.layers):
            raise ValueError("give a layer as each= or total=, such as total=lb.Layer(100, 400)")
        for k, layer in cover.layers:
            if not isinstance(layer, Layer):
                place = "total" if k is None else "each"
                if names is not None and k is not None and k >= 0:
                    place = f"each[{names[k]!r}]"
                raise TypeError(
                    f"{place} must be lb.Layer(attachment, limit, share), got {layer!r:.60}"
                )
        return cover

    @property
    def layers(self) -> Iterator[tuple[int | None, Layer]]:
        """In the order in which they apply, each with its cell, or None for the total."""
        yield from self.each.items()
        if self.total is not None:
            yield None, self.total

    def apply(self, losses: Floats, see: SeeLayer | None = None) -> Floats:
        """`losses` are outcomes x rows x cells. Cells share the total's layer pro rata."""
        net, paid = losses.copy(), np.zeros_like(losses)
        for cell, layer in self.layers:
            reaching = net.sum(axis=(1, 2))[:, None] if cell is None else losses[..., cell]
            if see:
                see(layer, reaching)
            if cell is not None:
                net[..., cell], paid[..., cell] = layer.net(reaching), layer.ceded(reaching)
                continue
            pays = np.flatnonzero(reaching > layer.attachment)
            shares, totals = net[pays] / reaching[pays, None], reaching[pays, None]
            paid[pays] += shares * layer.ceded(totals)
            net[pays] = shares * layer.net(totals)
        return paid if self.ceded else net


def apply_covers(covers: Sequence[Cover], losses: Floats, see: SeeLayer | None = None) -> Floats:
    for cover in covers:
        losses = cover.apply(losses, see)
    return losses


def layer_figures(layer: Layer, reaching: Floats) -> Floats:
    """For each outcome: what the layer pays, whether it is reached, and whether it is exhausted."""
    largest = reaching.max(axis=1)
    exhausted = (largest >= layer.attachment + layer.limit) & (largest > layer.attachment)
    return np.array([layer.ceded(reaching).sum(axis=1), largest > layer.attachment, exhausted])


def in_words(covers: Sequence[Cover]) -> str:
    """What follows a figure's name, such as ', net of cover'."""
    kinds = ["ceded" if cover.ceded else "net of cover" for cover in covers]
    distinct = [kind for k, kind in enumerate(kinds) if kinds[k - 1 : k] != [kind]]
    return f", {' and then '.join(distinct)}" if covers else ""


def covers_to_saved(covers: Sequence[Cover]) -> list[dict[str, Any]]:
    return [
        {"ceded": cover.ceded, "layers": [[k, asdict(layer)] for k, layer in cover.layers]}
        for cover in covers
    ]


def covers_from_saved(saved: Sequence[Mapping[str, Any]]) -> tuple[Cover, ...]:
    covers = []
    for values in saved:
        layers = {k: Layer(**terms) for k, terms in values["layers"]}
        total = layers.pop(None, None)
        covers.append(Cover(layers, total, values["ceded"]))
    return tuple(covers)
