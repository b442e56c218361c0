"""Forecast the last years of many real logs, beside a baseline that sees only yearly totals.

python benchmarks/events_backtest.py FOLDER [--plain] [--thresholds]

FOLDER holds index.csv, with each log's name, threshold, start and end, and NAME.csv with a `loss`
and a `year` or a `date`. Each of a log's last 12 years is forecast from the 10 before it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lossbayes as lb

LEVELS = [0.5, 0.75, 0.9, 0.95, 0.99]
LONG_LOG = 1000


def logs(folder):
    for row in pd.read_csv(folder / "index.csv").itertuples():
        log = pd.read_csv(folder / f"{row.name}.csv")
        years = log["year"] if "year" in log else pd.to_datetime(log["date"]).dt.year
        yield row, pd.DataFrame({"year": years, "loss": log["loss"]})


def forecasts(folder, **model):
    tests = {
        row.name: lb.backtest_events(
            log, row.threshold, row.start, row.end, random_seed=1, progressbar=False, **model
        )
        for row, log in logs(folder)
    }
    each = pd.concat({name: test.summary(LEVELS) for name, test in tests.items()})
    each["loss"] = each["quantile_loss"] * each["years"]
    sums = each.groupby(["method", "level"])[["years", "exceeded", "loss"]].sum()
    far = pd.concat([test.forecasts(0.995) for test in tests.values()])
    print(f"{len(far)} forecasts, {np.isfinite(far['mean']).sum()} with a finite mean and TVaR\n")
    print("| Method | 75% exceeded | 90% | 95% | 99% | Score | Highest 99.5% VaR / worst year |")
    print("|---|---|---|---|---|---|---|")
    for method in ("events", "baseline"):
        own = sums.loc[method]
        shares = [f"{share:.1%}" for share in (own["exceeded"] / own["years"]).iloc[1:]]
        score = (own["loss"] / sums.loc["baseline", "loss"]).mean()
        highest = (far[method] / far["worst"]).max()
        print("|", " | ".join([method, *shares, f"{score:.3f}", f"{highest:,.0f}"]), "|")
    print("\nBy log:", ", ".join(f"{name} {test.score:.2f}" for name, test in tests.items()))


def thresholds(folder, **model):
    """The 99% VaR above a long log's 80th percentile, plus the smaller losses' yearly mean."""
    print("| Log | That over the whole log's VaR |\n|---|---|")
    for row, log in logs(folder):
        if len(log) < LONG_LOG:
            continue
        high, span = log["loss"].quantile(0.8), (row.start, row.end)
        whole, large = (
            lb.fit_events(log[log["loss"] >= u], u, *span, draws=1024, random_seed=1, **model)
            for u in (row.threshold, high)
        )
        small = log["loss"][log["loss"] < high].sum() / (row.end - row.start + 1)
        print(f"| {row.name} | {(large.value_at_risk() + small) / whole.value_at_risk():.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plain", action="store_true", help="fit with tail=None, trend=None")
    parser.add_argument("--thresholds", action="store_true", help=thresholds.__doc__)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lb.RiskWarning)
    study = thresholds if arguments.thresholds else forecasts
    study(arguments.folder, **{"tail": None, "trend": None} if arguments.plain else {})
