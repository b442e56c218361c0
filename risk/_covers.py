"""Layers on each cell and on the total: checked, applied to simulated losses, and saved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._compound.payout import WHOLE, Payout, product
from lossbayes.numerics._layer import Layer, Tower
from lossbayes.numerics._types import Floats

# As a place in `Cover.each`: all those parts that have no layer of their own there.
EVERY = -1
# Sees a layer, the losses that reach it (outcomes x rows), and what it cedes of each outcome.
SeeLayer = Callable[[Layer, Floats, Floats], None]


class Cover(NamedTuple):
    """Layers on each row of some parts, and then on the sum of what those leave."""

    each: Mapping[int, Layer | Tower]
    total: Layer | Tower | None
    # Whether to go on with what the layers pay, or with what is left.
    ceded: bool
    # How many rows make a treaty's year. By default, all those of an outcome.
    rows_a_year: int | None = None

    @classmethod
    def checked(
        cls, each: Mapping[int, Any], total: Any, ceded: bool, names: Sequence[Any] | None
    ) -> Cover:
        """From the arguments of `net` or `ceded`. `names` are given if `each` was a dict."""
        places = {k: "each" if names is None or k < 0 else f"each[{names[k]!r}]" for k in each}
        towers = {k: _tower(given, places[k]) for k, given in each.items() if given is not None}
        cover = cls(towers, None if total is None else _tower(total, "total"), ceded)
        if not list(cover.layers):
            raise ValueError("give a layer as each= or total=, such as total=lb.Layer(100, 400)")
        if cover.total is not None and cover.total._is_treaty:
            raise ValueError(
                "a layer on the total sees one amount, so it has no aggregate deductible and "
                "nothing to reinstate; give a treaty as each="
            )
        return cover

    @property
    def layers(self) -> Iterator[tuple[int | None, Layer]]:
        """In the order in which they apply, each with its part, or None for the total."""
        for part, tower in (*self.each.items(), (None, self.total)):
            yield from ((part, layer) for layer in (tower._layers if tower else ()))

    def spread(self, parts: int) -> Cover:
        """With a place for each part where there was `EVERY`, unless they share a treaty."""
        if EVERY not in self.each or self.each[EVERY]._is_treaty:
            return self
        return self._replace(each={k: self.each.get(k, self.each[EVERY]) for k in range(parts)})

    def times(self, factor: float, by_part: Floats) -> Cover:
        """In other units."""
        each = {
            k: x._times(by_part[k] or factor if k >= 0 else factor) for k, x in self.each.items()
        }
        return self._replace(each=each, total=self.total and self.total._times(factor))

    def apply(self, losses: Floats, see: SeeLayer | None = None) -> Floats:
        """`losses` are outcomes x rows x parts. The parts share the total's layer pro rata."""
        net, paid = losses.copy(), np.zeros_like(losses)
        for part, tower in self.each.items():
            others = [k for k in range(losses.shape[2]) if k not in self.each]
            own = np.s_[..., others if part == EVERY else slice(part, part + 1)]
            reaching = losses[own]
            ceded = [self._ceded(layer, reaching) for layer in tower._layers]
            for layer, amounts in zip(tower._layers, ceded, strict=True) if see else ():
                see(layer, reaching.reshape(len(losses), -1), amounts.sum(axis=(1, 2)))  # type: ignore[misc]
            paid[own] = sum(ceded)
            net[own] = reaching - paid[own] if tower._is_treaty else tower.net(reaching)
        if self.total is not None:
            reaching = net.sum(axis=(1, 2))[:, None]
            for layer in self.total._layers if see else ():
                see(layer, reaching, layer.ceded(reaching[:, 0]))  # type: ignore[misc]
            pays = np.flatnonzero(reaching > self.total._stretches[0][0])
            shares, totals = net[pays] / reaching[pays, None], reaching[pays, None]
            paid[pays] += shares * self.total.ceded(totals)
            net[pays] = shares * self.total.net(totals)
        return paid if self.ceded else net

    def _ceded(self, layer: Layer, losses: Floats) -> Floats:
        """The losses of a year share what a treaty cedes, in proportion to their part in it."""
        if not layer._is_treaty:
            return layer.ceded(losses)
        inside, rows = layer._inside(losses), np.arange(losses.shape[1])
        length = self.rows_a_year or len(rows)
        years = np.add.reduceat(inside.sum(axis=2), rows[::length], axis=1)
        return product(inside, layer._ceded_share(years)[:, rows // length, None])


def _tower(given: Any, place: str) -> Layer | Tower:
    layers = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, Tower):
        return given
    if not layers or not all(isinstance(layer, Layer) for layer in layers):
        raise TypeError(
            f"{place} must be lb.Layer(attachment, limit, share), or a list of them for a tower; "
            f"got {given!r:.60}"
        )
    return layers[0] if len(layers) == 1 else Tower(tuple(layers))


def apply_covers(covers: Sequence[Cover], losses: Floats, see: SeeLayer | None = None) -> Floats:
    for cover in covers:
        losses = cover.apply(losses, see)
    return losses


def payout_of(covers: Sequence[Cover], part: int | None) -> Payout:
    """The layers on one part, or those on the total, as one function of its gross loss."""
    payout = WHOLE
    for cover in covers:
        layer = cover.total if part is None else cover.each.get(part)
        payout = payout.then(layer or Layer(share=0), cover.ceded)
    return payout


def layer_figures(layer: Layer, reaching: Floats, paid: Floats) -> Floats:
    """For each outcome: what the layer pays, whether it is reached, and whether it is exhausted."""
    largest = reaching.max(axis=1)
    exhausted = (largest >= layer.attachment + layer.limit) & (largest > layer.attachment)
    return np.array([paid, largest > layer.attachment, exhausted])


def cover_name(covers: Sequence[Cover]) -> str:
    """What the outcome is called; nothing if it is gross. A bare "net" could be net of the mean."""
    kinds = ["ceded" if cover.ceded else "net of cover" for cover in covers]
    return " and then ".join(kind for k, kind in enumerate(kinds) if kinds[k - 1 : k] != [kind])


def in_words(covers: Sequence[Cover]) -> str:
    """What follows a figure's name, such as ', net of cover'."""
    return f", {cover_name(covers)}" if covers else ""


def covers_to_saved(covers: Sequence[Cover]) -> list[dict[str, Any]]:
    return [
        {
            "ceded": cover.ceded,
            "layers": [[k, asdict(layer)] for k, layer in cover.layers],
            "rows_a_year": cover.rows_a_year,
        }
        for cover in covers
    ]


def covers_from_saved(saved: Sequence[Mapping[str, Any]]) -> tuple[Cover, ...]:
    covers = []
    for values in saved:
        layers: dict[Any, list[Layer]] = {}
        for k, terms in values["layers"]:
            layers.setdefault(k, []).append(Layer(**terms))
        towers = {k: _tower(each, "a saved layer") for k, each in layers.items()}
        total = towers.pop(None, None)
        covers.append(Cover(towers, total, values["ceded"], values.get("rows_a_year")))
    return tuple(covers)
