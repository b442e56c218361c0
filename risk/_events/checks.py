"""Signs that a log is not what the events model takes it for."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from lossbayes.data._events.log import EventLog
from lossbayes.data._wording import counted, option, quote
from lossbayes.numerics._events.families import PARETO
from lossbayes.numerics._events.likelihood import Cell
from lossbayes.numerics._events.posterior import Posterior
from lossbayes.numerics._events.thin import thin_years
from lossbayes.numerics._types import Floats
from lossbayes.risk._events.law import survival

# The chance of each false alarm, for a whole log.
_ALARM = 0.01
_FEW_EVENTS = 20
_HEAVIEST = 1.99
_RAISE = f"a higher threshold, with {option('below_threshold', 'drop')}"


def log_warnings(log: EventLog, posteriors: Sequence[Posterior], own: Collection[str]) -> list[str]:
    """`own` names the variables that have the user's priors."""
    alarm, messages, expected = _ALARM / len(log.cells), list[str](), []
    for k, (name, cell, posterior) in enumerate(zip(log.names, log.cells, posteriors, strict=True)):
        where = f" in {quote(name)}" if len(log.cells) > 1 else ""
        best = posterior.estimates.take([int(posterior.probabilities.argmax())])
        reported = survival(cell, best, cell.thresholds)[0]
        ranks = survival(cell, best, cell.sizes)[0] / reported[cell.years]
        expected.append(cell.exposures * reported * best.rate)
        messages += _gaps(cell.counts, expected[-1], log, where, alarm)
        messages += _trend_in_counts(cell.counts, expected[-1], log, where, alarm)
        messages += _trend_in_sizes(cell, ranks, where, alarm)
        messages += _misfit(cell, posterior, where, alarm)
        pressing = posterior.estimates.shape[PARETO] > _HEAVIEST and "pareto_shape" not in own
        if pressing and posterior.probabilities[PARETO] > 0.1:
            messages.append(
                f"The losses{where} suggest a Pareto shape of 2 or more, which the default prior "
                "does not allow, so the VaR may be far too low. Give a cap, or your own prior for "
                "pareto_shape."
            )
        messages += _heap(log.amounts[log.codes == k], log.thresholds[k], where)
    if len(log.cells) > 1:
        counts = np.sum([cell.counts for cell in log.cells], axis=0)
        for check, opening in ((_gaps, "The log has"), (_trend_in_counts, "The number")):
            if not any(message.startswith(opening) for message in messages):
                messages += check(counts, np.sum(expected, axis=0), log, "", _ALARM)
    few = [
        quote(n) for n, c in zip(log.names, log.cells, strict=True) if len(c.losses) < _FEW_EVENTS
    ]
    if few:
        subject = f" in {', '.join(few)}" if len(log.cells) > 1 else ""
        messages.append(
            f"With fewer than {_FEW_EVENTS} events{subject}, the tail comes mostly from the "
            "priors. Add what you know as scenarios, a cap or priors of your own."
        )
    for row in scenario_table(log, posteriors).itertuples():
        if row.chance_of_record < _ALARM or not 0.5 < row.fitted_period / row.period < 2:
            messages.append(
                f"The scenario of {row.loss:,.10g} once in {row.period:g} years is at odds with "
                f"the log, which has {counted(row.seen, 'such event')}; the fit makes it once in "
                f"{row.fitted_period:.3g} years. Review it, or lower its strength."
            )
    return messages


def index_warnings(log: EventLog, horizon: float) -> list[str]:
    """For a layer on each event, where prices move by over a tenth within the horizon."""
    if not log.inflation or abs(math.log1p(log.inflation)) * horizon < math.log(1.1):
        return []
    return [
        "The layers on each event move with inflation, as under an index clause. If yours are "
        "fixed in money, these figures do not fit them: divide their amounts by the growth of "
        "prices up to the middle of the horizon, for a rough answer."
    ]


def scenario_table(log: EventLog, posteriors: Sequence[Posterior]) -> pd.DataFrame:
    """Each scenario beside the fit, and the chance of a record as far from it as the log's."""
    rows = []
    for scenario in log.scenarios:
        k = log.names.index(scenario.cell)
        cell, draws = log.cells[k], posteriors[k].draws
        rate = np.mean(draws.rate * survival(cell, draws, np.array([scenario.loss]))[:, 0])
        seen, mean = (
            int(np.sum(cell.losses >= scenario.loss)),
            cell.exposures.sum() / scenario.period,
        )
        chance = min(special.pdtr(seen, mean), special.pdtrc(seen - 1, mean) if seen else 1.0)
        rows.append((scenario.cell, scenario.loss, scenario.period, 1 / rate, seen, chance))
    columns = ["cell", "loss", "period", "fitted_period", "seen", "chance_of_record"]
    return pd.DataFrame(rows, columns=columns).set_index("cell")


def _heap(amounts: Floats, threshold: float, where: str) -> Iterator[str]:
    """Ties at the smallest loss, if it is all but on the threshold."""
    least = amounts.min()
    ties = int(np.sum(amounts == least))
    close = least - threshold <= (amounts[amounts > least].min() - least) / 4
    if ties > max(2, len(amounts) / 10) and (close or least < 1.01 * threshold):
        yield (
            f"{ties:,} of the {len(amounts):,} losses{where} equal the threshold"
            f"{' or all but equal it' if least > threshold else ''}, and no family has such a "
            f"heap. It makes the tail look too heavy; give {_RAISE}."
        )


def _gaps(
    counts: np.ndarray, expected: Floats, log: EventLog, where: str, alarm: float
) -> Iterator[str]:
    exposures = np.maximum(expected * log.exposures.sum() / expected.sum(), 1e-9)
    for thin in thin_years(counts, exposures, alarm):
        yield (
            f"The log has {counted(thin.events, 'event')}{where} {thin.span(log.year_labels)}, "
            f"where its other years suggest {thin.expected:,.0f}. If events are missing, the fit "
            "makes the rate too low and its swings too wide: add them, or give a start and an end "
            "that leave those years out."
        )


def _trend_in_counts(
    counts: np.ndarray, expected: Floats, log: EventLog, where: str, alarm: float
) -> Iterator[str]:
    """A Poisson regression on time, which must hold up against the scatter about it too."""
    if len(counts) < 3:
        return
    time = np.cumsum(log.exposures) - log.exposures / 2
    expected = expected * counts.sum() / expected.sum()
    time, slope = time - time @ expected / expected.sum(), 0.0
    score = (time @ counts) / math.sqrt(time**2 @ expected)
    for _ in range(30):
        fitted = expected * np.exp(slope * time - np.max(slope * time))
        fitted = np.maximum(fitted * counts.sum() / fitted.sum(), 1e-9)
        centred = time - time @ fitted / fitted.sum()
        slope += np.clip(time @ (counts - fitted) / (centred**2 @ fitted), -0.5, 0.5)
    scatter = np.sum((counts - fitted) ** 2 / fitted) / (len(counts) - 2)
    beside_scatter = 2 * special.stdtr(len(counts) - 2, -abs(score) / math.sqrt(scatter + 1e-12))
    latest = fitted[-1] / expected[-1]
    if (
        2 * special.ndtr(-abs(score)) < alarm
        and beside_scatter < 3 * alarm
        and abs(latest - 1) > 0.1
    ):
        yield (
            f"The number of events{where} {'rises' if slope > 0 else 'falls'} by about "
            f"{abs(math.expm1(slope)):.0%} a year, and by that trend the latest rate is "
            f"{latest:.2g} times the average, which the fit uses. So the risk is probably "
            f"{'under' if slope > 0 else 'over'}stated. Give a later start or, if prices lift "
            "losses over the threshold, the rate of inflation."
        )


def _trend_in_sizes(cell: Cell, chances: Floats, where: str, alarm: float) -> Iterator[str]:
    """A rank correlation with time, of each loss's chance of being exceeded."""
    if np.ptp(cell.years) == 0:
        return
    ranks = pd.DataFrame({"year": cell.years, "size": -chances}).rank()
    correlation = float(ranks["year"].corr(ranks["size"]))
    if 2 * special.ndtr(-abs(correlation) * math.sqrt(len(ranks) - 1)) < alarm:
        yield (
            f"The losses{where} {'grow' if correlation > 0 else 'shrink'} over the years (a rank "
            f"correlation of {correlation:.2f}), but the fit takes them as alike. Give "
            f"{'a higher' if correlation > 0 else 'a lower'} rate of inflation, or a later start."
        )


def _misfit(cell: Cell, posterior: Posterior, where: str, alarm: float) -> Iterator[str]:
    """Compare the numbers of the largest losses with what the posterior expects."""
    draws, size = posterior.draws.take(slice(512)), len(cell.losses)
    ranks = np.unique(np.ceil(size * np.array([1e-9, 0.01, 0.05])).astype(int))
    amounts = np.sort(cell.losses)[-ranks]
    reported = np.maximum(survival(cell, draws, cell.thresholds), 1e-300)
    for rank, amount in zip(ranks, amounts, strict=True):
        above = survival(cell, draws, np.array([amount]))
        chances = np.minimum(above / reported, 1) @ cell.counts / size
        as_many = float(special.bdtrc(rank - 1, size, chances.clip(0, 1)).mean())
        capped = cell.censored.any() and amount >= cell.losses[cell.censored].min()
        if min(as_many, 1 if capped else 1 - as_many) < alarm / 4:
            light = as_many < 0.5
            yield (
                f"The fitted tail{where} looks too {'light' if light else 'heavy'}: it expects "
                f"{size * chances.mean():.3g} losses of {amount:,.6g} or more, and the log has "
                f"{rank:,}. To fit the tail alone, give {_RAISE}"
                f"{'' if light else '; if losses have a limit, give a cap'}."
            )
            return
