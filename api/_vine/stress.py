"""How likely a fit's conditions are, and the reasons to doubt figures that are given them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lossbayes._vine.record import VineRecord
from lossbayes._vine.what_if import describe
from lossbayes.numerics._checks import percent
from lossbayes.numerics._margins.pareto import ParetoDistribution
from lossbayes.numerics._types import Bools
from lossbayes.risk._simulated import BATCHES, Estimate, Outcomes
from lossbayes.risk._vine.conditional import Box, Conditional, effective_size
from lossbayes.risk._vine.predictive import Predictive

_FEWEST_ROWS = 5
_FEWEST_DRAWS = 100
_ROUGH = 0.1
_FEWEST_OUTCOMES_BEYOND = 100


def check_possible(record: VineRecord, conditional: Conditional) -> None:
    names = record.table.names
    for cell, box in conditional.boxes.items():
        if not box.chances.any():
            ends = conditional.cells[cell].quantiles(
                np.repeat([1e-15, 1 - 1e-13], len(box.low)), np.tile(np.arange(len(box.low)), 2)
            )
            low, high = conditional.conditions[cell]
            stated = describe(names[cell], conditional.conditions[cell])
            why = f"its losses run from {ends.min():,.6g} to {ends.max():,.6g}"
            if ends.min() <= high and low <= ends.max():
                why = "that lies in a gap between its bins; give a wider range"
            margin = conditional.cells[cell]
            if (
                isinstance(margin, ParetoDistribution)
                and margin.threshold < low < margin.body.cap
                and (chance := margin.chance_above(low).mean())
            ):
                raise ValueError(
                    f"{stated} is too far out in the tail to compute with: the fit gives so large "
                    f"a loss a chance of {chance:.1g}. Check the units; if the loss is plausible, "
                    "fit with a scenario for it"
                )
            raise ValueError(f"the fit gives {stated} no chance: {why}")
    if not conditional.draw_weights.any():
        raise ValueError(
            f"the fit gives {record.what_if.conditions_in_words(names)} no chance together"
        )


def probability(conditional: Conditional, outcomes: Outcomes) -> Estimate:
    """That of all the conditions in one row. An exact value that is no atom has none."""
    assert outcomes.weights is not None
    by_batch = outcomes.weights.reshape(BATCHES, -1).mean(axis=1)
    if len(conditional.boxes) == 1:
        # With one cell it is known for each draw, and the weights' noise can be left out.
        by_batch = by_batch * conditional.draw_weights.mean() / by_batch.mean()
    by_batch = by_batch * (not any(box.is_point for box in conditional.boxes.values()))
    return Estimate(np.asarray(by_batch.mean()), by_batch)


def _rows_meeting(record: VineRecord, conditional: Conditional, cell: int) -> Bools:
    """For an exact value, the rows that are at least as far out."""
    losses, (low, high) = record.table.losses[:, cell], conditional.conditions[cell]
    if conditional.boxes[cell].is_point:
        return losses >= low if low >= np.nanmedian(losses) else losses <= high
    return (losses >= low) & (losses <= high)


def condition_table(
    record: VineRecord, conditional: Conditional, outcomes: Outcomes, plain: Predictive
) -> pd.DataFrame:
    meeting = {cell: _rows_meeting(record, conditional, cell) for cell in conditional.boxes}
    rows = {
        describe(record.table.names[cell], conditional.conditions[cell]): (
            0.0
            if box.is_point
            else Box.of(
                plain.cells[cell], conditional.conditions[cell], len(plain.draws)
            ).chances.mean(),
            meeting[cell].sum(),
        )
        for cell, box in conditional.boxes.items()
    }
    together = np.all(list(meeting.values()), axis=0).sum()
    rows["all together" if len(rows) > 1 else next(iter(rows))] = (
        float(probability(conditional, outcomes).value),
        together,
    )
    index = pd.Index(list(rows), name="condition")
    return pd.DataFrame(list(rows.values()), index, ["probability", "rows_seen"])


def condition_warnings(record: VineRecord, conditional: Conditional) -> Iterator[str]:
    seen = np.all([_rows_meeting(record, conditional, cell) for cell in conditional.boxes], axis=0)
    if seen.sum() < _FEWEST_ROWS:
        yield (
            f"The condition lies beyond the data: {seen.sum()} of the {len(seen):,} rows "
            "meet it. What the cells then lose is extrapolated by the copula and the tails."
        )
    draws = len(conditional.draws)
    if (effective := conditional.effective_draws) < min(_FEWEST_DRAWS, draws / 2):
        yield (
            f"Few of the posterior draws find the condition plausible: the {draws:,} count as "
            f"{effective:.0f}. The figures and their errors are unreliable; refit with more draws, "
            "or ease the condition."
        )


def weight_warnings(outcomes: Outcomes, cell: int | None, levels: Sequence[float]) -> Iterator[str]:
    """Levels at which weighted outcomes are too few to settle a figure."""
    if outcomes.weights is None:
        return
    values, ((var, _), tvar) = outcomes.of(cell), outcomes.measures(cell, np.array(levels))
    if len(rough := np.flatnonzero(tvar.error > _ROUGH * np.abs(tvar.value - var + np.abs(var)))):
        yield (
            f"Under this condition the {percent(levels[rough[0]])} TVaR rests on a few draws with "
            f"very heavy tails: its Monte Carlo error is {tvar.error[rough[0]]:,.3g}. Use the VaR, "
            "or fit with a cap."
        )
    for level, value in sorted(zip(levels, var, strict=True)):
        if (count := effective_size(outcomes.weights[values >= value])) < _FEWEST_OUTCOMES_BEYOND:
            yield (
                f"Too few effective draws: the outcomes beyond the {percent(level)} VaR count as "
                f"{count:.0f}, so the figures from that level up are unreliable. Ease the "
                "condition."
            )
            return
