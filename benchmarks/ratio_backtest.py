"""Backtest the loss-ratio answers on real series, and time them against SciPy.

    python benchmarks/ratio_backtest.py [FILE]

By default the series are the 216 bundled CAS Schedule P company-lines.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import lossbayes as lb
from lossbayes._ratio.jobs import InThisProcess
from lossbayes.data._columns.ratios import split_series

LEVELS = (0.95, 0.99, 0.999)
RUNS = {
    "two families": {},
    "two families, reference prior": {"prior": "reference"},
    "five families": {"families": "all"},
    "five families, fractional": {"families": "all", "evidence": "fractional"},
}


def print_table(title: str, rows: list[dict[str, str]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(rows[0])} |\n|{'---|' * len(rows[0])}")
    for row in rows:
        print(f"| {' | '.join(row.values())} |")


def describe(backtest, answer: str, name: str) -> dict[str, str]:
    rows = backtest.summary(LEVELS).xs(answer, level="answer")
    at = rows.loc[0.99]
    return {
        "Answer": name,
        "Over the 99% VaR": f"{at['exceedances']:.0f} of {at['trials']:,.0f}",
        "Rate (95% interval)": f"{at['rate']:.1%} ({at['lower']:.1%} to {at['upper']:.1%})",
        "Rate at 95%": f"{rows.loc[0.95, 'rate']:.1%}",
        "Rate at 99.9%": f"{rows.loc[0.999, 'rate']:.2%}",
        "Log score": f"{at['log_score']:.3f}",
    }


def scipy_plug_in(table: pd.DataFrame) -> int:
    """The usual loop, for the normal and lognormal plug-in answers only."""
    count = 0
    for series in split_series(table).series.values():
        x = series.dropna().to_numpy()
        for i in range(x.size if x.size > 5 and x.min() > 0 else 0):
            rest = np.delete(x, i)
            count += x[i] > stats.norm.ppf(0.99, *stats.norm.fit(rest))
            count += x[i] > stats.lognorm.ppf(0.99, *stats.lognorm.fit(rest, floc=0))
    return int(count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a table of loss ratios, wide or long")
    file = parser.parse_args().file
    table = lb.read_table(file) if file else lb.example("cas-companies")
    warnings.simplefilter("ignore", lb.RiskWarning)

    seconds = {}
    for scheme in "leave-one-out", "expanding":
        results = {}
        for name, options in RUNS.items():
            start = time.process_time()
            results[name] = lb.backtest_loss_ratio(
                table, scheme=scheme, executor=InThisProcess(), **options
            )
            seconds.setdefault(name, time.process_time() - start)
        five = results["five families"]
        rows = [describe(five, answer, answer) for answer in five.summary().index[:-1]]
        rows += [describe(each, "average", f"average of {name}") for name, each in results.items()]
        print_table(f"Scheme: {scheme}", rows)

    start = time.process_time()
    count = scipy_plug_in(table)
    peer = time.process_time() - start
    seconds[f"SciPy loop, two plug-in answers ({count} exceedances)"] = peer
    rows = [
        {"Leave-one-out backtest": name, "CPU seconds": f"{s:.2f}", "Ratio": f"{s / peer:.1f}"}
        for name, s in seconds.items()
    ]
    print_table("Time", rows)


if __name__ == "__main__":
    main()
