"""The likelihood of the events model, for many chains at once.

A state is a dict of arrays whose first axes are the chain and the cell; what is common to the cells
has one place on the second. It holds the variables on their coordinates, and the terms that they
give, so that a move works out again only those that it changes.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse, special

from lossbayes.numerics._events.design import SHAPES, Design
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.likelihood import compressed
from lossbayes.numerics._events.priors import Default, Density, Variable
from lossbayes.numerics._events.severity import BANDS, tilted
from lossbayes.numerics._types import Floats, Ints

State = dict[str, Any]
_BINS, _ANCHORS, _MOST_FLOORS = 14, 14, 40
_MOST_EMPHASIS = 60


class Stage(IntEnum):
    """The first term that a change reaches. Those after it may depend on it."""

    TAIL = 0
    BODY = 1
    TILT = 2
    COUNTS = 3


class Likelihood:
    """The losses enter by a few weighted points, so that their number does not set the cost.

    The survival function is needed at `marks`: floors, scenarios, and anchors between which the
    effect of a year's tilt on a loss is interpolated.
    """

    def __init__(self, design: Design, own: Mapping[str, Density]) -> None:
        self.design, self.cells, self.years = design, design.cells, len(design.exposures)
        priors: dict[str, Default | Density] = {**design.cell_priors, **design.common_priors, **own}
        self.variables = {name: Variable(prior) for name, prior in priors.items()}
        self.splices = np.array([each.splice for each in design.severities])
        self.counts, self.weights = design.counts.T, design.weights.T
        order = np.argsort(design.codes, kind="stable")
        rows = np.split(order, np.cumsum(self.counts.sum(axis=1))[:-1])
        self._set_points(rows)
        self._set_marks(rows)
        # By cell, a rare amount and the log of the posterior's chance that the tail passes it.
        self.rare: tuple[Floats, Floats] | None = None

    def value(self, state: State, name: str) -> Floats:
        return np.asarray(self.variables[name].value(state[name]))

    def total(self, state: State) -> Floats:
        """By chain and cell: the log-likelihood, the log prior of the rate, and the emphasis."""
        return np.asarray(
            state["emphasis"] + state["of_tail"] + state["of_body"] + state["of_years"]
        )

    def changed(self, old: State, stage: Stage, changes: State, hold: bool = True) -> State:
        """The state with these changes.

        With `hold`, the rate makes up for any change in the share of events that is seen. The two
        are tied closely, and could hardly move apart.
        """
        state = old | changes
        if stage <= Stage.TAIL:
            self._tail(state)
        if stage <= Stage.BODY:
            self._body(state)
        if stage <= Stage.TILT:
            self._tilt(state)
        if self.thinned or stage == Stage.COUNTS or "of_counts" not in state:
            self._exposed(state)
            if hold and "rate" not in self.design.own:
                state["rate"] = state["rate"] + np.log(old["exposed"] / state["exposed"])
            self._counts(state)
        state["of_years"] = (
            state["of_tilt"].sum(axis=2) + state["of_counts"].sum(axis=2) + state["of_rate"]
        )
        return state

    def with_dispersion(self, state: State) -> State:
        """The terms of the negative binomial that depend on its dispersion alone."""
        dispersion = np.maximum(self.value(state, "dispersion"), 1e-4) * state["overdispersed"]
        shapes = self.design.exposures / np.maximum(dispersion, 1e-5)[..., None] ** 2
        rising = np.zeros(shapes.shape)
        varies = np.nonzero(state["overdispersed"][..., None] * (self.counts > 0))
        n, a = self.counts[varies[1:]], shapes[varies]
        rising[varies] = special.gammaln(n + a) - special.gammaln(a) - n * np.log(a)
        return {"shapes": shapes, "rising": rising}

    def of_delays(self, state: State) -> tuple[Floats, Floats]:
        """Each year's reported share, and the log-likelihood of the delays."""
        names = ("delay_scale", "delay_shape", "completeness")
        values = {name: self.value(state, name) for name in names if name in self.variables}
        shares = self.design.reported(values) * np.ones((len(state["rate"]), 1, 1))
        if self.design.delays is None:
            return shares, np.zeros(shares.shape[:2])
        return shares, self.design.log_likelihood_of_delays(values)

    def _tail(self, state: State) -> None:
        family, scale = state["family"], self.value(state, "scale")
        logs, marks = np.empty(family.shape), np.empty((*family.shape, self._marks.shape[1]))
        rare = np.full(family.shape, -np.inf)
        for k, name in enumerate(SHAPES):
            chain, cell = pair = np.nonzero(family == k)
            if not len(chain):
                continue
            shape = self.value(state, name)[pair]
            cell = cell if self.cells > 1 else cell[:1]
            sizes = FAMILIES[k](self.splices[cell, None], scale[pair][:, None], shape[:, None])
            survivals = sizes.log_survival(self._above[cell])
            exact = sizes.log_density(self._exact[cell]) * self._exact_weights[cell]
            at_least = survivals[:, marks.shape[2] :] * self._censored_weights[cell]
            found = exact.sum(axis=1) + at_least.sum(axis=1)
            logs[pair] = np.where(np.ravel(sizes.computable), found, -np.inf)
            marks[pair] = survivals[:, : marks.shape[2]]
            if self.rare is not None:
                amount, chance = (each[cell, None] for each in self.rare)
                rare[pair] = (sizes.log_survival(amount) - chance)[:, 0]
        state["of_tail"], state["tail_marks"] = logs, marks
        # A few heavy tails make most of a far quantile. The chains visit them this much more often
        # than the posterior would, and the draws' weights make up for it.
        emphasis = np.log1p(np.exp(np.minimum(rare, 20)) / self.cells)
        state["emphasis"] = np.fmin(emphasis, np.log(_MOST_EMPHASIS) / self.cells)

    def _body(self, state: State) -> None:
        marks, logs = state["tail_marks"], np.zeros(state["family"].shape)
        if self.design.has_body:
            factors = np.exp(state["body"])
            logs = np.sum(state["body"] * self.in_band - factors * self._hazard_sums, axis=2)
            marks = marks - np.swapaxes(np.swapaxes(factors, 0, 1) @ self._mark_hazards, 0, 1)
        state["of_body"], state["marks"] = logs, marks

    def _tilt(self, state: State) -> None:
        marks = state["marks"].reshape(len(state["marks"]), -1)
        shape = (len(marks), self.cells, self.years + 1)
        tilts = self._path(state, "size") * self.design.odds_per_log_size
        tilts = np.broadcast_to(tilts, shape).reshape(len(marks), -1)
        logs = np.zeros(tilts.shape)
        if self.design.trend:
            mark, place, sums = self._anchored
            terms = np.log1p(np.expm1(tilts).T[place] * np.exp(marks).T[mark])
            logs = tilts * self._tilted_counts - (sums @ terms).T
        if self.thinned:
            mark, place, repeats, shares = self._floors
            passing = tilted(marks.T[mark], tilts.T[place])
            logs = logs - (repeats @ passing).T
            state["passing"] = (1 / (shares @ np.exp(-passing)).T).reshape(shape)[..., :-1]
            mark, place = self._stated
            state["stated"] = tilted(marks[:, mark], tilts[:, place])[:, None] * self._is_stated
        state["of_tilt"] = logs.reshape(shape)

    def _exposed(self, state: State) -> None:
        """The expected number of events in the log at a rate of one, by year and in all."""
        levels = np.exp(self._path(state, "rate"))
        means = self.weights * levels[..., :-1] * state["reported"] * state.get("passing", 1.0)
        state["means"], state["exposed"] = means, means.sum(axis=2)
        if len((scenarios := self.design.scenarios).cell):
            state["foretold"] = levels[..., -1:] * np.exp(state["stated"]) * scenarios.period
            state["exposed"] += np.sum(state["foretold"] * self.strengths, axis=2)

    def _counts(self, state: State) -> None:
        rate = self.value(state, "rate")[..., None]
        means, shapes = rate * state["means"], state["shapes"]
        logs = np.zeros((*means.shape[:2], self.years + 1))
        logs[..., :-1] = state["rising"] + self.counts * np.log(means + 1e-300)
        logs[..., :-1] -= (self.counts + shapes) * np.log1p(means / shapes)
        if "foretold" in state:
            # A scenario counts as `strength` such losses in `strength` return periods.
            means = rate * state["foretold"]
            logs[..., -1] = np.sum((np.log(means + 1e-300) - means) * self.strengths, axis=2)
        state["of_counts"] = logs
        state["of_rate"] = self.variables["rate"].log_prior(state["rate"])

    def _path(self, state: State, kind: str) -> Floats:
        """By chain, cell and year, with the year after the log."""
        if not self.design.trend:
            return np.zeros((len(state["rate"]), 1, self.years + 1))
        clock, path = self.design.clock, state[f"{kind}_path"]
        if self.cells > 1:
            path = path + state[f"{kind}_slope"][..., None] * clock.time
        return np.asarray(path if len(clock.time) == len(clock.step) else path[..., clock.step])

    def _set_points(self, rows: list[Ints]) -> None:
        design, exact, censored = self.design, [], []
        self.in_band, self._hazard_sums, self.at_risk = np.zeros((3, self.cells, BANDS))
        for k, (severity, own) in enumerate(zip(design.severities, rows, strict=True)):
            sizes, known = design.sizes[own], ~design.censored[own]
            large = sizes > severity.splice
            origin = severity.splice - min(severity.splice, severity.typical / 10)
            exact.append(compressed(sizes[large & known], origin, _BINS))
            values, ties = np.unique(sizes[large & ~known], return_counts=True)
            many = len(values) > _BINS
            censored.append(
                compressed(values.repeat(ties), origin, _BINS // 2) if many else (values, ties)
            )
            if severity.has_body:
                self.in_band[k] = np.bincount(severity.band(sizes[~large & known]), minlength=BANDS)
                self._hazard_sums[k] = severity.hazards(sizes).sum(axis=0)
                unseen = severity.hazards(design.row_floors[own]).sum(axis=0)
                self.at_risk[k] = self._hazard_sums[k] - unseen
        self._exact, self._censored = (self._padded([x for x, _ in p]) for p in (exact, censored))
        self._exact_weights, self._censored_weights = (
            self._padded([w for _, w in points], np.zeros(self.cells))
            for points in (exact, censored)
        )

    def _set_marks(self, rows: list[Ints]) -> None:
        design, scenarios, width = self.design, self.design.scenarios, self.years + 1
        places, floors, shares = design.thinning
        year, cell = np.divmod(places, self.cells)
        self.thinned = design.truncated or len(scenarios.cell) > 0
        marks, floor_marks, stated_marks = [], np.zeros_like(cell), np.zeros_like(scenarios.cell)
        lower, upper_share = np.zeros(len(design.sizes), int), np.zeros(len(design.sizes))
        for k, own in enumerate(rows):
            anchors = design.sizes[:0]
            if design.trend and len(own):
                anchors, lower[own], upper_share[own] = _anchors(design.sizes[own])
            values, stated = floors[:0], scenarios.cell == k
            if self.thinned:
                values, found = _few_floors(floors[cell == k])
                floor_marks[cell == k] = len(anchors) + found
            stated_marks[stated] = len(anchors) + len(values) + np.arange(stated.sum())
            marks.append(np.concatenate([anchors, values, scenarios.loss[stated]]))
        self._marks = self._padded(marks)
        each = zip(design.severities, self._marks, strict=True)
        self._mark_hazards = np.array([severity.hazards(x).T for severity, x in each])
        self._above = np.hstack([np.maximum(self._marks, self.splices[:, None]), self._censored])
        size, shape = self._marks.shape[1], (self.cells * width, self._marks.size)

        # A tilt r multiplies a density by r / (1 + (r - 1) S)^2, and S by r / (1 + (r - 1) S).
        if design.trend:
            powers, at = 2.0 - design.censored, design.codes * width + design.years
            columns = design.codes * size + np.array([lower, lower + (upper_share > 0)])
            weights = powers * np.array([1 - upper_share, upper_share])
            table = sparse.coo_array((weights.ravel(), (np.tile(at, 2), columns.ravel())), shape)
            table.sum_duplicates()
            self._anchored = (table.col, table.row, _summing(table.data, table.row, shape[0]))
            self._tilted_counts = np.bincount(at, minlength=shape[0])
        # The year after the log has no floor; one of any size keeps its chance of passing finite.
        at = np.append(cell * width + year, np.arange(1, self.cells + 1) * width - 1)
        marked = np.append(cell * size + floor_marks, np.zeros(self.cells, int))
        repeats = np.append(shares * design.counts[year, cell], np.zeros(self.cells))
        shares = np.append(shares, np.ones(self.cells))
        self._floors = (marked, at, *(_summing(w, at, shape[0]) for w in (repeats, shares)))
        self._stated = (scenarios.cell * size + stated_marks, (scenarios.cell + 1) * width - 1)
        self._is_stated = scenarios.cell == np.arange(self.cells)[:, None]
        self.strengths = self._is_stated * scenarios.strength

    def _padded(self, rows: list[Any], fills: Floats | None = None) -> Floats:
        """One row a cell. Short rows are filled with an amount that every family can take."""
        if fills is None:
            fills = self.splices + [each.typical for each in self.design.severities]
        table = np.repeat(fills[:, None], max(map(len, rows)), axis=1)
        for k, row in enumerate(rows):
            table[k, : len(row)] = row
        return table


def _summing(weights: Floats, places: Ints, size: int) -> Any:
    """The matrix that adds weighted entries up by their places."""
    return sparse.csr_array((weights, (places, np.arange(len(places)))), (size, len(places)))


def _anchors(sizes: Floats) -> tuple[Floats, Ints, Floats]:
    """A few of the sizes; and for each size the anchor below it, and its share of the next."""
    values, places, ties = np.unique(sizes, return_inverse=True, return_counts=True)
    if len(values) <= _ANCHORS:
        return values, places, np.zeros(len(sizes))
    ranks = np.cumsum(ties) - ties / 2
    # They are closer among the large losses, on which a strong tilt acts most unevenly.
    wanted = ranks[-1] - (ranks[-1] - ranks[0]) * np.linspace(1, 0, _ANCHORS) ** 1.5
    chosen = np.unique(np.searchsorted(ranks, wanted - 1e-9).clip(max=len(ranks) - 1))
    share, lower = np.modf(np.interp(ranks[places], ranks[chosen], np.arange(len(chosen))))
    return values[chosen], lower.astype(int), share


def _few_floors(floors: Floats) -> tuple[Floats, Ints]:
    """The distinct floors and the place of each. Very many are joined with their neighbours."""
    values, places = np.unique(floors, return_inverse=True)
    if len(values) > _MOST_FLOORS:
        logs = np.log(floors + np.median(values) / 100)
        bins = np.rint((logs - logs.min()) / np.ptp(logs) * _MOST_FLOORS)
        places = np.unique(bins, return_inverse=True)[1]
        values = np.bincount(places, floors) / np.bincount(places)
    return values, places
