"""Hazards as people hold them: rates, return periods or counts, each beside a loss."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lossbayes.data._hazards.sizes import Sizes, greatest_sd
from lossbayes.data._tables import table_warnings, to_pandas
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._compound.losses import Amounts, Continuous, from_frozen
from lossbayes.numerics._compound.payout import WHOLE

Column = NDArray[np.float64]
CURVES = ("events", "occurrence", "aggregate")
_LARGEST = 1e100
_CURVE_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class HazardTable:
    """Checked hazards. `given` is what the user stated, and `kind` says what it is."""

    names: pd.Index
    losses: Column
    kind: str
    given: Column
    years: Column | None = None
    warnings: tuple[str, ...] = ()  # those that the columns brought from their table
    sizes: Sizes | None = None  # how losses vary, in which case `losses` are their means
    curve: str = "events"  # what the return periods were of

    @property
    def rates(self) -> Column:
        """Events a year; from counts, the observed frequencies."""
        if self.kind == "return_periods":
            periods = self.given if self.curve == "events" else _between_events(self.given)
            return difference_return_periods(periods)
        return self.given if self.years is None else self.given / self.years


def hazard_table(
    losses: Any,
    frequencies: dict[str, Any],
    years: Any,
    names: Sequence[Hashable] | None,
    loss_sd: Any = None,
    loss_max: Any = None,
    curve: str = "events",
) -> HazardTable:
    """Check the arguments. Exactly one of `frequencies` must hold something."""
    stated = [kind for kind, values in frequencies.items() if values is not None]
    if len(stated) != 1:
        got = " and ".join(stated) or "none"
        raise ValueError(f"give exactly one of rates, return_periods and counts; got {got}")
    kind = stated[0]
    if losses is None:
        raise ValueError("give losses: what one event of each hazard costs")
    if check_choice(curve, "curve", CURVES) != "events" and kind != "return_periods":
        raise ValueError(f"curve={curve!r} goes with return_periods, not with {kind}")
    if kind == "counts" and years is None:
        raise ValueError("counts need years: how long the hazards were observed")
    if kind != "counts" and years is not None:
        raise ValueError("years goes with counts; for the life of an asset, give horizon")

    arguments = {kind: frequencies[kind], "losses": losses}
    frozen, amounts = _split_distributions(losses)
    columns = {kind: _as_column(frequencies[kind], kind), "losses": _as_column(amounts, "losses")}
    size = len(columns["losses"])
    if len(columns[kind]) != size:
        raise ValueError(
            f"{kind} and losses must have the same length, got {len(columns[kind])} and {size}"
        )
    if size == 0:
        raise ValueError("the table is empty; give at least one hazard")
    if years is not None:
        columns["years"] = per_hazard(years, "years", size)
    labels = _labels(
        names, {**arguments, "years": years, "loss_sd": loss_sd, "loss_max": loss_max}, size
    )
    for name, values in columns.items():
        _refuse(~np.isfinite(values), f"{name} must not be missing or infinite", values, labels)
        _refuse(values < 0, f"{name} must not be negative", values, labels)
        absurd = (values > _LARGEST) | ((values > 0) & (values < 1 / _LARGEST))
        _refuse(absurd, f"{name} must be zero or from 1e-100 to 1e100", values, labels)
        if name in ("years", "return_periods"):
            _refuse(values == 0, f"{name} must be positive", values, labels)
    if kind == "counts":
        _refuse(columns[kind] % 1 != 0, "counts must be whole numbers", columns[kind], labels)
    if kind == "return_periods":
        _check_curve(columns[kind], columns["losses"])
        if isinstance(labels, pd.RangeIndex) and names is None:
            labels = pd.Index([f"1 in {period:.12g}" for period in columns[kind]], name="hazard")
    warnings = tuple(table_warnings(*arguments.values()))
    repeats = getattr(losses, "attrs", {}).get("repeats")
    if repeats and repeats["rows"] == size:
        warnings += (repeats["warning"],)
    sizes = _sizes(columns["losses"], frozen, loss_sd, loss_max, labels)
    if sizes and kind == "return_periods":
        raise ValueError(
            "the losses of an exceedance curve cannot vary, as the curve already says how they "
            "do; for separate hazards give rates of 1 / return period"
        )
    if curve != "events":
        rule = f"the return periods of an {curve} curve must be one year or more"
        _refuse(columns[kind] < 1, rule, columns[kind], labels)
        if not ((columns[kind] > 1) & (columns["losses"] > 0)).any():
            raise ValueError("the curve needs a loss at a return period above one year")
    if curve == "aggregate":
        return _from_totals(columns[kind], columns["losses"], warnings)
    years = columns.get("years")
    return HazardTable(
        labels, columns["losses"], kind, columns[kind], years, warnings, sizes, curve
    )


def _between_events(periods: Column) -> Column:
    """A loss that comes in one year of T has the rate -log(1 - 1 / T)."""
    # A loss that comes every year has no finite rate, so it gets the rate of the next loss.
    return -1 / np.log1p(-1 / np.maximum(periods, periods[periods > 1].min()))


def _from_totals(periods: Column, losses: Column, warnings: tuple[str, ...]) -> HazardTable:
    """Hazards whose yearly total has this curve."""
    from lossbayes.numerics._hazards.decompound import decompound

    order = np.argsort(periods)[np.sort(periods) > 1]
    periods, losses = periods[order], losses[order]
    if np.unique(losses[losses > 0]).size < 3:
        raise ValueError("an aggregate curve needs at least three different losses above zero")
    events = decompound(1 / periods, losses)
    # Beside the largest loss, an error in a very small one does not matter.
    errors = np.nan_to_num(events.matched - losses) / np.maximum(losses, losses[-1] / 50)
    worst = int(np.abs(errors).argmax())
    if abs(errors[worst]) > _CURVE_ERROR:
        message = (
            f"No independent events give this aggregate curve exactly: at {periods[worst]:,.6g} "
            f"years the figures have {events.matched[worst]:,.6g} for its {losses[worst]:,.6g}. "
            "For one year, read the VaR from the curve itself. If a limit flattens it, give the "
            "curve before that limit, and the limit as a layer on the total."
        )
        if np.median(np.abs(errors[losses > 0])) > 5 * _CURVE_ERROR:
            raise ValueError(message.replace("the figures have", "the nearest have"))
        warnings += (message,)
    names = pd.Index(
        [f"events near {float(f'{x:.3g}'):,.12g}" for x in events.means], name="hazard"
    )
    sizes = Sizes(events.sds, np.full(len(names), np.inf))
    return HazardTable(
        names, events.means, "rates", events.rates, None, warnings, sizes, "aggregate"
    )


def _split_distributions(losses: Any) -> tuple[dict[int, Any], Any]:
    """Take out the losses that are distributions, and put zeros in their places."""
    if _is_distribution(losses):
        losses = [losses]
    listed = isinstance(losses, list | tuple) or getattr(losses, "dtype", None) is np.dtype(object)
    frozen = {k: x for k, x in enumerate(losses) if _is_distribution(x)} if listed else {}
    return frozen, [0.0 if k in frozen else x for k, x in enumerate(losses)] if frozen else losses


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "cdf") or isinstance(value, Amounts | Continuous)


def _sizes(
    means: Column, frozen: dict[int, Any], loss_sd: Any, loss_max: Any, labels: pd.Index
) -> Sizes | None:
    """Check how the losses vary, and fill in the `means` of the distributions."""
    if loss_sd is None and loss_max is not None:
        raise ValueError("loss_max needs loss_sd: a loss with no spread is always its mean")
    if loss_sd is None and not frozen:
        return None
    sds = per_hazard(0.0 if loss_sd is None else loss_sd, "loss_sd", len(means))
    maxima = per_hazard(np.inf if loss_max is None else loss_max, "loss_max", len(means))
    maxima[np.isnan(maxima)] = np.inf
    distributions = {}
    for k, each in frozen.items():
        if sds[k] > 0 or maxima[k] < np.inf:
            raise ValueError(
                f"the loss of {_place(k, labels)} is a distribution, so its loss_sd and loss_max "
                "must be NaN; to limit it, use net(each=lb.Layer(limit))"
            )
        try:
            distributions[k] = each if isinstance(each, Amounts | Continuous) else from_frozen(each)
        except ValueError as error:
            raise ValueError(f"the loss of {_place(k, labels)} {error}") from None
        sds[k], means[k] = 0.0, distributions[k].moments(1, WHOLE)[0]
    _refuse(np.isnan(means), "a distribution must have a mean, if an infinite one", means, labels)
    _refuse(~(sds >= 0) | np.isinf(sds), "loss_sd must be a number, zero or more", sds, labels)
    _refuse(maxima < means, "loss_max must not be below the mean loss", maxima, labels)
    greatest = greatest_sd(means, maxima)
    for row in np.flatnonzero((sds > 0) & (sds >= greatest))[:1]:
        raise ValueError(
            f"{_place(row, labels)} has a loss_sd of {sds[row]:g}, but a loss with the mean "
            f"{means[row]:g} and the maximum {maxima[row]:g} has one below {greatest[row]:g}; "
            "lower it, or give that hazard a loss_max of NaN"
        )
    sizes = Sizes(sds, maxima, distributions)
    return sizes if sizes.varying(means).any() else None


def check_timing(discount: Any, horizon: Any) -> tuple[float, float]:
    """Return the discount and the horizon, which is infinite for None."""
    discount = check_number(discount, "discount")
    horizon = check_horizon(horizon)
    if abs(discount) >= 1:
        raise ValueError(
            f"a discount of {discount:g} is {100 * discount:g}% a year. Did you mean "
            f"{discount:g} percent? Then give {discount / 100:g}"
        )
    if discount <= 0 and math.isinf(horizon):
        raise ValueError(
            f"with a discount of {discount:g} and an infinite horizon the present value is "
            "infinite; give a positive discount, or a horizon in years"
        )
    if discount < 0 and -math.log1p(discount) * horizon > 50:
        raise ValueError(
            f"a discount of {discount:g} over {horizon:g} years multiplies losses by over 1e21"
        )
    return discount, horizon


def check_horizon(horizon: Any) -> float:
    """Return a positive number of years, which is infinite for None."""
    years = math.inf if horizon is None else check_number(horizon, "horizon")
    if years <= 0:
        raise ValueError(f"horizon must be a positive number of years, got {years:g}")
    return years


def check_number(value: Any, name: str) -> float:
    """Return a single real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError(f"{name} must be a number, got {value!r}")
    return float(value)


def per_hazard(values: Any, name: str, size: int) -> Column:
    """Return one value for each hazard, from either one for all or one each."""
    column = _as_column(values, name)
    if np.ndim(values) and len(column) != size:
        raise ValueError(f"{name} must be one number or one for each of the {size} hazards")
    return np.broadcast_to(column, size).copy()


def difference_return_periods(periods: Column) -> Column:
    """Give each loss the rate at which it is reached but the next larger one is not."""
    order = np.argsort(periods)
    rates = np.empty(len(periods))
    rates[order] = -np.diff(1 / periods[order], append=0.0)
    return rates


def _as_column(values: Any, name: str) -> Column:
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame):
        raise TypeError(f"{name} must be one column, such as table['{name}'], not a whole table")
    try:
        if isinstance(values, pd.Series):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        elif isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        column = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numeric: {error}") from None
    if column.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got the shape {column.shape}")
    return column


def _labels(names: Sequence[Hashable] | None, arguments: dict[str, Any], size: int) -> pd.Index:
    indexes = {k: v.index for k, v in arguments.items() if isinstance(v, pd.Series)}
    first = next(iter(indexes.values()), pd.RangeIndex(size))
    if not all(index.equals(first) for index in indexes.values()):
        raise ValueError(
            f"{' and '.join(indexes)} have different indexes, so their rows may not match; "
            "align them, or pass plain arrays"
        )
    if names is None and isinstance(first, pd.RangeIndex):
        return first.rename("hazard")
    names = to_pandas(names)
    given = list(first if names is None else [names] if isinstance(names, str) else names)
    if len(given) != size:
        raise ValueError(f"names must hold one name for each of the {size} hazards")
    if all(isinstance(name, int | np.integer) for name in given) and len(set(given)) == size:
        return pd.Index(given, name="hazard")
    # Plots and ArviZ need distinct labels.
    seen: Counter[str] = Counter()
    labels = []
    for text in map(str, given):
        label = text
        while seen[label]:
            seen[text] += 1
            label = f"{text} ({seen[text]})"
        seen[label] += 1
        labels.append(label)
    return pd.Index(labels, name="hazard")


def _refuse(bad: Any, rule: str, values: Column, labels: pd.Index) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(f"{rule}, but {_place(row, labels)} has {values[row]:g}")


def _place(row: int, labels: pd.Index) -> str:
    place = f"hazard {row + 1} of {len(labels)}"
    return place if isinstance(labels, pd.RangeIndex) else f"{place} ({labels[row]})"


def _check_curve(periods: Column, losses: Column) -> None:
    order = np.argsort(periods)
    periods, losses = periods[order], losses[order]
    advice = (
        "Return periods are read as one cumulative curve; "
        "for separate hazards give rates of 1 / return period"
    )
    for k in np.flatnonzero(np.diff(periods) == 0)[:1]:
        raise ValueError(
            f"the return period {periods[k]:g} appears twice. If the table holds several curves "
            f"of the same losses, keep one. {advice}"
        )
    for k in np.flatnonzero(np.diff(losses) < 0)[:1]:
        raise ValueError(
            f"the loss falls from {losses[k]:g} at {periods[k]:g} years to {losses[k + 1]:g} "
            f"at {periods[k + 1]:g} years. {advice}"
        )
