"""Predict each year of a real log from the years before it.

python benchmarks/events_backtest.py FILE THRESHOLD

The file needs the columns `year` and `loss`. Every year with five before it is predicted, from
all of those or from the last five, with and without inflation. A good forecast is exceeded at its
90% VaR one year in ten, and puts the outcomes at its 50th percentile on average.
"""

import argparse
import warnings

import numpy as np

import lossbayes as lb

LEVELS = np.array([0.9, 0.99])
PERCENTILES = np.arange(1, 100) / 100


def backtest(log, threshold, window, inflation):
    totals, rows = log.groupby("year")["loss"].sum(), []
    for year in totals.index[5:]:
        start = max(totals.index[0], year - window)
        fit = lb.fit_events(
            log, threshold, start, year - 1, inflation=inflation, draws=256, random_seed=1
        )
        family = fit.model_probabilities.idxmax()
        plug_in = fit.risk_sources(0.99).loc[family, ["observed_mean", "process"]].sum()
        percentile = np.sum(fit.value_at_risk(PERCENTILES) < totals[year]) + 0.5
        warned = any("rises by" in message for message in fit.warnings)
        rows.append([*(totals[year] > [*fit.value_at_risk(LEVELS), plug_in]), warned, percentile])
    sums = np.sum(rows, axis=0)
    return [f"{count:.0f} of {len(rows)}" for count in sums[:4]] + [f"{sums[4] / len(rows):.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("threshold", type=float)
    parser.add_argument("--inflation", type=float, default=0.08)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lb.RiskWarning)
    events = lb.read_table(arguments.file)[["year", "loss"]]
    print("| Fit | Over 90% | Over 99% | Over plug-in 99% | Warned of a rise | Mean percentile |")
    print("|---|---|---|---|---|---|")
    for name, years, rate in (
        ("All earlier years", 1000, 0.0),
        ("The last five", 5, 0.0),
        (f"All, with {arguments.inflation:.0%} inflation", 1000, arguments.inflation),
    ):
        print(f"| {name} |", " | ".join(backtest(events, arguments.threshold, years, rate)), "|")
