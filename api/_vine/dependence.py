"""What a fit says of each pair's family and tails, and the reasons to doubt its dependence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lossbayes._vine.record import VineRecord
from lossbayes.data._wording import counted
from lossbayes.numerics._pairs.measures import kendall_tau, upper_tail_dependence
from lossbayes.numerics._pairs.registry import NAMES
from lossbayes.numerics._types import Floats
from lossbayes.numerics._vine.structure import pair_cells
from lossbayes.risk._vine.joint_extremes import JointExtremes
from lossbayes.risk._vine.predictive import VineDraws

INDEPENDENT = "independent"

_MOST_DISAGREEMENT = 0.1
# Draws x pairs that are enough for an interval.
_MOST_VALUES, _FEWEST_DRAWS = 200_000, 500
# nu presses on an end of its default prior, U(1, 20), once its median is beyond these.
_LOW_NU, _HIGH_NU = 1.5, 16.0


def _by_chain(record: VineRecord, draws: VineDraws, chains: int) -> tuple[Floats, list[str]]:
    """Chains x pairs x families, and the names of those."""
    names = [NAMES[code] for code in record.candidates]
    states = [draws.included & (draws.codes == code) for code in record.candidates]
    if record.model_arguments["select"] or not draws.included.all():
        names, states = [*names, INDEPENDENT], [*states, ~draws.included]
    shares = [state.reshape(chains, -1, state.shape[1]).mean(axis=1) for state in states]
    return np.stack(shares, axis=2), names


def family_table(record: VineRecord, draws: VineDraws, pairs: Sequence[str]) -> pd.DataFrame:
    shares, names = _by_chain(record, draws, 1)
    return pd.DataFrame(shares[0], pd.Index(pairs, name="pair"), pd.Index(names, name="family"))


def family_warnings(
    record: VineRecord, draws: VineDraws, pairs: Sequence[str], chains: int
) -> Iterator[str]:
    shares, names = _by_chain(record, draws, chains)
    gaps = np.ptp(shares[..., : len(record.candidates)], axis=0)
    if len(record.candidates) > 1 and gaps.max() > _MOST_DISAGREEMENT:
        pair, family = np.unravel_index(gaps.argmax(), gaps.shape)
        found = shares[:, pair, family]
        yield (
            f"The chains disagree on the families: they make the pair {pairs[int(pair)]} a "
            f"{names[family]} copula with probabilities from {found.min():.2f} to "
            f"{found.max():.2f}. Run more draws, or give fewer families."
        )


def strength_table(draws: VineDraws, pairs: Sequence[str]) -> pd.DataFrame:
    """Means and 95% intervals. A draw in which the pair is independent counts as 0."""
    kept = slice(None, None, max(1, len(draws) // max(_MOST_VALUES // len(pairs), _FEWEST_DRAWS)))
    included = draws.included[kept]
    rho = np.where(included, draws.rho[kept], 0)
    tail = np.where(included, upper_tail_dependence(rho, draws.nu[kept], draws.codes[kept]), 0)
    columns: dict[str, np.ndarray] = {}
    for name, values in ("tau", kendall_tau(rho)), ("upper_tail", tail):
        low, high = np.quantile(values, [0.025, 0.975], axis=0)
        columns |= {name: values.mean(axis=0), f"{name}_lower": low, f"{name}_upper": high}
    return pd.DataFrame(columns, pd.Index(pairs, name="pair"))


def _nu_medians(record: VineRecord, draws: VineDraws) -> Floats:
    """Of each nu that has the default prior, and is in use in most draws."""
    used = draws.uses_nu
    often = np.flatnonzero((used.mean(axis=0) > 0.5) & ("nu_prior" not in record.priors))
    return np.array([np.median(draws.nu[used[:, k], k]) for k in often])


def nu_note(record: VineRecord, draws: VineDraws) -> str:
    """A sentence, after a space, if nu presses on the upper end of its prior."""
    if not (_nu_medians(record, draws) > _HIGH_NU).any():
        return ""
    return (
        " nu presses on the upper end of its prior, 20: the rows may have fewer joint extremes "
        "than any t copula that it allows."
    )


def dependence_warnings(
    record: VineRecord, draws: VineDraws, check: JointExtremes
) -> Iterator[str]:
    if (_nu_medians(record, draws) < _LOW_NU).any():
        yield (
            "nu presses on the lower end of its prior, 1: extremes may come together more often "
            "than the fit allows, and the VaR may be too low. Give nu_prior=pm.Uniform.dist(0.3, "
            "20)"
            + (", or families='all' (--families all)." if len(record.candidates) == 1 else ".")
        )
    for side, word, effect in (1, "more", "low"), (-1, "less", "high"):
        found = np.flatnonzero(check.misfit & (side * check.score > 0))
        if not len(found):
            continue
        worst = found[np.abs(check.score[found]).argmax()]
        first, second = int(check.first[worst]), int(check.second[worst])
        names, others = record.table.names, len(found) - 1
        yield (
            f"Large losses come together {word} often than the fit says: {names[first]} and "
            f"{names[second]} are both large in {check.seen[worst]:,.0f} rows, where it expects "
            f"{check.expected[worst]:,.1f}"
            + (f", and the same goes for {counted(others, 'other pair')}" if others else "")
            + f". The total's VaR may be too {effect}.{nu_note(record, draws) * (side < 0)} "
            f"{_remedy(record, draws, first, second)}"
        )


def _remedy(record: VineRecord, draws: VineDraws, first: int, second: int) -> str:
    arguments = record.model_arguments
    pairs = pair_cells(len(record.table.names), arguments["trees"])
    if (first, second) not in pairs:
        return "The vine ends before it joins these two: try more trees, or another order."
    if not arguments["select"] and not draws.included[0, pairs.index((first, second))]:
        return "Their pair is held independent: include it, or try select=True (--select)."
    if len(record.candidates) < len(NAMES):
        return "Try families='all' (--families all)."
    if second - first > 1:
        return "Try an order of the cells that makes these two neighbours."
    return "No family fits them: look for unlike kinds of rows, and fit those apart."
