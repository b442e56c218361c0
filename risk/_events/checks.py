"""Signs that a log is not what the events model takes it for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from lossbayes.data._events.record import EventLog
from lossbayes.data._wording import counted, listing, option, quote
from lossbayes.numerics._checks import percent
from lossbayes.numerics._events.design import Design
from lossbayes.numerics._events.families import PARETO
from lossbayes.numerics._events.thin import ends_thin, thin_years
from lossbayes.numerics._tails.far import RESTS_ON_BEND
from lossbayes.numerics._types import Floats
from lossbayes.risk._events import past
from lossbayes.risk._events.fitted import Fitted
from lossbayes.risk._events.outlook import Values
from lossbayes.risk._events.predictive import Predictive
from lossbayes.risk._history import rank_trend

# The chance of each false alarm, for a whole log.
_ALARM = 0.01
_FEW_EVENTS = 20
_MANY_OPEN = 0.05
_LEAP = 5
_HEAVIEST = 1.95
# The trend lowers the forecast if next year's rate is below this share of that of recent years.
_LOWERED, _RECENT = 0.9, 5
_RAISE = f"a higher threshold, with {option('below_threshold', 'drop')}"
_REPORTED = f"the dates of report with {option('reported', 'COLUMN')}"


def log_warnings(fitted: Fitted) -> list[str]:
    design, values = fitted.design, past.some(fitted.values)
    alarm, messages = _ALARM / design.cells, list[str]()
    expected = design.weights * past.seen_shares(design, values).mean(axis=0)
    expected *= values["rate"].mean(axis=0)
    if design.trend:
        drifts = design.drifts("rate", values).mean(axis=0)
        expected *= np.exp(design.clock.time[design.clock.step[:-1], None] * drifts)
    for k in np.flatnonzero(design.seen).tolist():
        where = f" in {quote(design.names[k])}" if design.cells > 1 else ""
        messages += _gaps(design.counts[:, k], expected[:, k], design, where, alarm)
        if not design.trend:
            messages += _trend_in_counts(design.counts[:, k], expected[:, k], design, where, alarm)
            messages += _trend_in_sizes(design, values, k, where, alarm)
        messages += _misfit(design, values, k, where, alarm)
        messages += _pressing(fitted, k, where)
        if not design.tail:
            messages += _heap(design, k, where)
    counts, expected = design.counts.sum(axis=1), expected[:, design.seen].sum(axis=1)
    if design.cells > 1:
        checks = [(_gaps, "The log has"), *[(_trend_in_counts, "The number")] * (not design.trend)]
        for check, opening in checks:
            if not any(message.startswith(opening) for message in messages):
                messages += check(counts, expected, design, "", _ALARM)
    messages += _leap(design, values)
    return [*messages, *_fall(design, values, expected), *_few(design), *_scenarios(fitted)]


def claim_warnings(log: EventLog) -> Iterator[str]:
    """The model takes a claim's delay, and how long it stays open, to say nothing of its size."""
    if log.delays is not None and log.times is not None:
        # The earlier events have had the time to show their long delays.
        early = log.times <= np.median(log.times)
        correlation, chance = rank_trend(log.amounts[early], log.delays[early])
        if correlation > 0.15 and chance < _ALARM:
            yield (
                f"Larger losses are reported later (a rank correlation of {correlation:.2f}), but "
                "the fit takes the unreported ones to be like the rest. So the risk is "
                "understated. Give an end before the years that still lack their large claims."
            )
    if log.is_open is not None and (share := log.is_open.mean()) > _MANY_OPEN:
        yield (
            f"{share:.0%} of the claims are open, and each counts as any loss above its amount. If "
            "they are mostly recent or near their final cost, the sizes seem to grow, and the risk "
            "can be overstated several times. Compare with trend=None, and with is_open=False."
        )


def bend_warnings(
    predictive: Predictive, levels: Sequence[float], part: int | None, tail: bool
) -> list[str]:
    """Name the figures that would move much with the bend. With no levels, judge the mean."""
    if not predictive.design.bends.any() or "tail_bend" in predictive.design.own:
        return []
    near, far = (predictive.at_bend(place, part) for place in (0.0, 1.0))
    at, figures = np.array(levels), {"mean": (near.mean, far.mean)} if not levels else {}
    for name, measure in [("VaR", "var"), ("TVaR", "tvar")][: bool(levels) * (1 + tail)]:
        ends = zip(*(getattr(law, measure)(at)[0] for law in (near, far)), strict=True)
        figures |= {
            f"{percent(level)} {name}": pair for level, pair in zip(levels, ends, strict=True)
        }
    ratios = {n: high / low for n, (low, high) in figures.items() if 0 < RESTS_ON_BEND * low < high}
    if not ratios:
        return []
    return [
        f"The {listing(ratios)} {'rest' if len(ratios) > 1 else 'rests'} on where the tail bends, "
        f"which no data show: the farthest bend gives up to {max(ratios.values()):.2g} times what "
        "the nearest does. Give a cap, or a scenario for the largest losses."
    ]


def index_warnings(log: EventLog, horizon: float) -> list[str]:
    """For a layer on each event, where prices move by over a tenth within the horizon."""
    if not log.inflation or abs(math.log1p(log.inflation)) * horizon < math.log(1.1):
        return []
    return [
        "The layers on each event move with inflation, as under an index clause. If yours are "
        "fixed in money, give them indexed=False."
    ]


def scenario_table(fitted: Fitted) -> pd.DataFrame:
    """Each scenario beside the fit, and the chance of a record as far from it as the log's."""
    design, values, rows = fitted.design, fitted.values, []
    rates = values["rate"] * np.exp(past.levels(design, values, "rate")[:, -1])
    tilts = past.tilts(design, values)[:, -1]
    for k, loss, period, _ in zip(*design.scenarios, strict=True):
        above = past.survival(design, values, k, np.array([loss]), tilts[:, [k]])[:, 0]
        seen = int(np.sum(design.sizes[design.codes == k] >= loss))
        mean = design.weights[:, k].sum() / period
        chance = min(special.pdtr(seen, mean), special.pdtrc(seen - 1, mean) if seen else 1.0)
        rows.append((design.names[k], loss, period, 1 / np.mean(rates[:, k] * above), seen, chance))
    columns = ["cell", "loss", "period", "fitted_period", "seen", "chance_of_record"]
    return pd.DataFrame(rows, columns=columns).set_index("cell")


def _scenarios(fitted: Fitted) -> Iterator[str]:
    for row in scenario_table(fitted).itertuples() if len(fitted.design.scenarios.cell) else ():
        if row.chance_of_record < _ALARM or not 0.5 < row.fitted_period / row.period < 2:
            yield (
                f"The scenario of {row.loss:,.10g} once in {row.period:g} years is at odds with "
                f"the log, which has {counted(row.seen, 'such event')}; the fit makes it once in "
                f"{row.fitted_period:.3g} years. Review it, or lower its strength."
            )


def _few(design: Design) -> Iterator[str]:
    counts = design.counts.sum(axis=0)
    few = [quote(n) for n, c in zip(design.names, counts, strict=True) if 0 < c < _FEW_EVENTS]
    if few:
        subject = f" in {listing(few)}" if design.cells > 1 else ""
        others = "the other cells and " if design.shares_tails else ""
        yield (
            f"With fewer than {_FEW_EVENTS} events{subject}, the tail comes mostly from {others}"
            "the priors. Add what you know as scenarios, a cap or priors of your own."
        )


def _pressing(fitted: Fitted, cell: int, where: str) -> Iterator[str]:
    design = fitted.design
    if "pareto_shape" in design.own or fitted.probabilities[cell, PARETO] <= 0.1:
        return
    # Among a few losses, so heavy a shape is often likeliest by chance.
    by_chance = design.shares_tails and design.counts[:, cell].sum() < _FEW_EVENTS
    if fitted.estimates(cell).shape[PARETO] > _HEAVIEST and not by_chance:
        yield (
            f"The losses{where} suggest a Pareto shape of 2 or more, which the default prior does "
            "not allow, so the VaR may be far too low. Give a cap, or your own prior for "
            "pareto_shape."
        )


def _leap(design: Design, values: Values) -> Iterator[str]:
    """A firm scenario or prior can be met by a steep trend, and not by the tail."""
    ahead = values["rate"] * np.exp(past.levels(design, values, "rate")[:, -1])
    ahead = np.median(ahead[:, design.seen].sum(axis=1))
    most = (design.counts / design.weights.clip(1e-9)).max(axis=0).sum()
    if design.trend and ahead > _LEAP * most:
        yield (
            f"The fit expects {ahead:.3g} events next year, where the log's busiest year suggests "
            f"{most:.3g}. Do not use it: weaken any scenario or prior, or give trend=None."
        )


def _fall(design: Design, values: Values, expected: Floats) -> Iterator[str]:
    """A fall at the end of a log is often the claims that have yet to be reported."""
    if design.delays is not None:
        return
    counts, last = design.counts.sum(axis=1), design.year_labels[-1]
    if design.unfinished or ends_thin(counts, expected):
        recent = slice(-1 - _RECENT, -1)
        usual = counts[recent].sum() / design.exposures[recent].sum() * design.exposures[-1]
        effect = "is taken as unfinished" if design.unfinished else "lowers the rate"
        yield (
            f"The last year, {last}, has {counted(int(counts[-1]), 'event')}, where the years "
            f"before it suggest {usual:,.0f}. It {effect}. If it is only a part of a year, give "
            f"the end as a date; if claims come late, give {_REPORTED}."
        )
    if design.trend:
        rates = values["rate"][:, None] * np.exp(past.levels(design, values, "rate"))
        rates = np.median(rates[..., design.seen].sum(axis=2), axis=0)
        before = max(rates[-1 - _RECENT : -1].max(), rates[:-1].mean())
        if rates[-1] < _LOWERED * before:
            yield (
                f"The number of events falls toward the end of the log, and the forecast follows "
                f"it: {rates[-1]:.3g} a year, from {before:.3g} earlier at the same exposure. If "
                f"the years up to {last} "
                f"lack claims that are not yet reported or closed, the risk is understated; give "
                f"{_REPORTED}, or an earlier end."
            )


def _heap(design: Design, cell: int, where: str) -> Iterator[str]:
    """Ties at the smallest loss, if it is all but on the threshold."""
    own = design.codes == cell
    # As multiples of their floors. Losses on a floor were moved a quarter of the way to the next.
    amounts = np.exp(np.round(np.log(design.sizes[own] / design.row_floors[own]), 10))
    least = amounts.min()
    ties = int(np.sum(amounts == least))
    close = least - 1 <= (amounts[amounts > least].min() - least) / 2.9
    if ties > max(2, len(amounts) / 10) and (close or least < 1.01):
        yield (
            f"{ties:,} of the {len(amounts):,} losses{where} equal the threshold or all but equal "
            f"it, and no family has such a heap. It makes the tail look too heavy; give "
            f"tail='auto', or {_RAISE}."
        )


def _gaps(
    counts: np.ndarray, expected: Floats, design: Design, where: str, alarm: float
) -> Iterator[str]:
    exposures = np.maximum(expected * design.exposures.sum() / expected.sum(), 1e-9)
    for thin in thin_years(counts, exposures, alarm):
        yield (
            f"The log has {counted(thin.events, 'event')}{where} {thin.span(design.year_labels)}, "
            f"where its other years suggest {thin.expected:,.0f}. If events are missing, the fit "
            "makes the rate too low and its swings too wide: add them, or give a start and an end "
            "that leave those years out."
        )


def _trend_in_counts(
    counts: np.ndarray, expected: Floats, design: Design, where: str, alarm: float
) -> Iterator[str]:
    """In each year's events over what the fit expects of it."""
    time = np.cumsum(design.exposures) - design.exposures / 2
    expected = expected * counts.sum() / expected.sum()
    if rank_trend(counts / np.maximum(expected, 1e-9), time)[1] > 3 * alarm:
        return
    # Its size comes from a Poisson regression on time.
    time, slope = time - time @ expected / expected.sum(), 0.0
    for _ in range(30):
        fitted = expected * np.exp(slope * time - np.max(slope * time))
        fitted = np.maximum(fitted * counts.sum() / fitted.sum(), 1e-9)
        centred = time - time @ fitted / fitted.sum()
        slope += np.clip(time @ (counts - fitted) / (centred**2 @ fitted), -0.5, 0.5)
    score, latest = (time @ counts) / math.sqrt(time**2 @ expected), fitted[-1] / expected[-1]
    if 2 * special.ndtr(-abs(score)) < alarm and abs(latest - 1) > 0.1:
        yield (
            f"The number of events{where} {'rises' if slope > 0 else 'falls'} by about "
            f"{abs(math.expm1(slope)):.0%} a year, and by that trend the latest rate is "
            f"{latest:.2g} times the average, which the fit uses. So the risk is probably "
            f"{'under' if slope > 0 else 'over'}stated. Give trend='auto', a later start or, if "
            "prices lift losses over the threshold, the rate of inflation."
        )


def _trend_in_sizes(
    design: Design, values: Values, cell: int, where: str, alarm: float
) -> Iterator[str]:
    """A rank correlation with time, of each loss's chance of being exceeded."""
    own, few = design.codes == cell, past.some(values, 8)
    above, passing = (
        past.survival(design, few, cell, x[own]).mean(axis=0)
        for x in (design.sizes, design.row_floors)
    )
    correlation, chance = rank_trend(-above / passing.clip(1e-300), design.years[own])
    if chance < alarm:
        yield (
            f"The losses{where} {'grow' if correlation > 0 else 'shrink'} over the years (a rank "
            f"correlation of {correlation:.2f}), but the fit takes them as alike. Give "
            f"trend='auto', {'a higher' if correlation > 0 else 'a lower'} rate of inflation, or a "
            "later start."
        )


def _misfit(design: Design, values: Values, cell: int, where: str, alarm: float) -> Iterator[str]:
    """Compare the numbers of the largest losses with what the posterior expects."""
    losses = np.sort(design.sizes[design.codes == cell])
    size = len(losses)
    amounts = np.unique(losses[-np.ceil(size * np.array([1e-9, 0.01, 0.05])).astype(int)])[::-1]
    shares = past.share_above(design, values, cell, amounts).clip(0, 1)
    ceilings = design.ceilings[design.codes == cell]
    for amount, chances in zip(amounts, shares.T, strict=True):
        count = int(np.sum(losses >= amount))
        as_many = float(special.bdtrc(count - 1, size, chances).mean())
        as_few = float(special.bdtr(count, size, chances).mean() if count > 1 else 1 - as_many)
        # Near the ceilings the shares are too rough to judge by.
        if np.any(ceilings <= amount):
            continue
        if min(as_many, as_few) < alarm / 4:
            light = as_many < 0.5
            remedy = (
                "Check those losses, or add a scenario"
                if design.tail
                else f"To fit the tail alone, give {_RAISE}"
            )
            yield (
                f"The fitted tail{where} looks too {'light' if light else 'heavy'}: it expects "
                f"{size * chances.mean():.3g} losses of {amount:,.6g} or more, and the log has "
                f"{count:,}. {remedy}{'' if light else '; if losses have a limit, give a cap'}."
            )
            return
