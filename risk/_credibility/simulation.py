"""Next period's ratios of all series together, and so of the portfolio.

Each series has a random stream of its own. So its outcomes can be made again when they are needed,
and those of all series are never held at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._covers import Cover
from lossbayes.risk._credibility.forecast import Forecast, draw_widening

_COMMON, _GROUP, _SERIES = range(3)


class Simulation:
    """`repeats` outcomes for each of the posterior draws `rows`, after the layers of `covers`.

    A layer on a series is on its ratio. The series share a layer on the portfolio pro rata.
    """

    def __init__(
        self, forecast: Forecast, covers: Sequence[Cover], rows: Ints, repeats: int, seed: int
    ) -> None:
        self._forecast, self._covers, self._rows, self._seed = forecast, covers, rows, seed
        self._shape = (len(rows), repeats)
        self._weights = forecast.panel.weights
        self._reaching: dict[int, Floats] = {}
        self._paid: dict[int, Floats] = {}
        self._last_shock = (-1, np.empty(0))

    def _rng(self, kind: int, number: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, kind, number])

    def _by_row(self, values: Floats) -> Floats:
        return values[self._rows, None]

    @cached_property
    def _common(self) -> Floats:
        return self._rng(_COMMON, 0).standard_normal(self._shape)

    def _shock(self, g: int) -> Floats:
        if self._last_shock[0] != g:
            draws = self._forecast.draws
            r = self._by_row(draws["shock_correlation"])
            own = self._rng(_GROUP, g).standard_normal(self._shape)
            news = np.sqrt(r) * self._common + np.sqrt(1 - r) * own
            self._last_shock = (g, self._by_row(draws["shock"][:, g]) * news)
        return self._last_shock[1]

    def _gross(self, i: int) -> Floats:
        forecast, rng = self._forecast, self._rng(_SERIES, i)
        centre, news, error = map(self._by_row, forecast.terms(i))
        widening = draw_widening(self._by_row(forecast.draws["nu"]), self._shape, rng)
        y = np.sqrt(news + error * widening) * rng.standard_normal(self._shape)
        y += centre + self._shock(forecast.panel.group[i])
        if i in forecast.bad_years:
            y += forecast.draw_bad_years(i, self._rows, self._shape[1], rng)
        return forecast.transform.backward(y).ravel()

    def series(self, i: int, covers: int | None = None) -> Floats:
        """A series' outcomes after the first so many covers; by default, after all."""
        x = self._gross(i)
        for k, cover in enumerate(self._covers[:covers]):
            layer = cover.each.get(i)
            net, paid = (x, np.zeros(x.size)) if layer is None else (layer.net(x), layer.ceded(x))
            if cover.total is not None and self._weights[i] > 0:
                share = self._share_paid(k)
                net, paid = net * (1 - share), paid + net * share
            x = paid if cover.ceded else net
        return x

    def members(self) -> Iterator[int]:
        """The series in the portfolio, a group at a time."""
        order = np.argsort(self._forecast.panel.group, kind="stable")
        return (i for i in order.tolist() if self._weights[i] > 0)

    def reaching(self, k: int) -> Floats:
        """The portfolio's ratio as it reaches the layer on the total in cover `k`."""
        if k not in self._reaching:
            each, total = self._covers[k].each, np.zeros(self._shape).ravel()
            for i in self.members():
                x = self.series(i, k)
                total += self._weights[i] * (each[i].net(x) if i in each else x)
            self._reaching[k] = total
        return self._reaching[k]

    def _share_paid(self, k: int) -> Floats:
        if k not in self._paid:
            layer, total = self._covers[k].total, self.reaching(k)
            assert layer is not None
            self._paid[k] = layer.ceded(total) / np.where(total > 0, total, 1)
        return self._paid[k]

    @cached_property
    def total(self) -> Floats:
        """The portfolio's ratio."""
        last = self._covers[-1] if self._covers else None
        if last and last.total and not (last.ceded and last.each):
            # Quicker, and outcomes that the layer makes equal are then equal to the last digit.
            reaching = self.reaching(len(self._covers) - 1)
            return last.total.ceded(reaching) if last.ceded else last.total.net(reaching)
        total = np.zeros(self._shape).ravel()
        for i in self.members():
            total += self._weights[i] * self.series(i)
        return total
