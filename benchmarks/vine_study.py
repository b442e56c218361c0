"""Does the VaR hold? Backtests on real tables, and fits to the whole of each.

python benchmarks/vine_study.py [--part samples|whole] [TABLE.csv ...]

The bundled medical costs are always among the tables. The manual says where to get the others.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lossbayes as lb

LEVELS = [0.99, 0.995]


def samples(tables: dict[str, pd.DataFrame]) -> None:
    results = {
        (rows, name): lb.backtest_vine(table, rows, random_seed=1, progressbar=False).summary(
            LEVELS
        )
        for rows in (50, 200)
        for name, table in tables.items()
    }
    frame = pd.concat(results, names=["rows", "table"])
    print(frame.round(3).to_string())
    print(frame.groupby(["rows", "level", "method"])[["exceedance", "score"]].mean().round(3))


def whole(tables: dict[str, pd.DataFrame]) -> None:
    """Each VaR over the table's own quantile, beside that quantile's own 95% interval."""
    rows = {}
    for name, table in tables.items():
        fit = lb.fit_vine(table, random_seed=1, progressbar=False)
        totals = table[fit.cells].sum(axis=1)
        for level in (0.95, 0.99):
            own, error = totals.quantile(level), stats.quantile_test(totals, p=level)
            ends = np.array(error.confidence_interval()) / own
            rows[name, level] = [fit.value_at_risk(level) / own, *ends, len(fit.warnings)]
    print(pd.DataFrame(rows, ["ratio", "low", "high", "warnings"]).T.round(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--part", choices=["samples", "whole"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    tables = {"medical-costs": lb.example("medical-costs")}
    tables |= {path.stem: lb.read_table(path) for path in arguments.tables}
    for part in (samples, whole):
        if arguments.part in (None, part.__name__):
            part(tables)


if __name__ == "__main__":
    main()
