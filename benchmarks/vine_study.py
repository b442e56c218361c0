"""Does the VaR hold? Backtests on real tables, and fits to the whole of each.

python benchmarks/vine_study.py [--part samples|whole] [--samples N] [FOLDER | TABLE.csv ...]

The bundled medical costs are always among the tables. A folder adds the six that `FILES` names;
the manual says where to get them.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lossbayes as lb

LEVELS = [0.99, 0.995]
FILES = [
    "lgpif_policy_year.csv",
    "french_commercial_by_cover.csv",
    "french_motor_by_cover.csv",
    "eu_health_fund.csv",
    "phmsa_gas_transmission_costs.csv",
    "phmsa_oil_pipeline_costs.csv",
]


def samples(tables: dict[str, pd.DataFrame], count: int, **options) -> None:
    results = {}
    for rows in (50, 200):
        for name, table in tables.items():
            test = lb.backtest_vine(table, rows, samples=count, **options)
            results[rows, name] = found = test.summary(LEVELS)
            print(
                f"{name}, {rows} rows",
                found.round(3).to_string(),
                *test.warnings,
                sep="\n",
                flush=True,
            )
    by_level = pd.concat(results, names=["rows", "table"]).groupby(["rows", "level", "method"])
    errors = by_level[["exceedance_se", "score_se"]].agg(lambda x: np.linalg.norm(x) / len(x))
    print("Means over the tables")
    print(by_level[["exceedance", "score"]].mean().join(errors).round(3).to_string())


def whole(tables: dict[str, pd.DataFrame], **options) -> None:
    """Each VaR over the table's own quantile, beside that quantile's own 95% interval."""
    rows = {}
    for name, table in tables.items():
        fit = lb.fit_vine(table, **options)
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
    parser.add_argument("--samples", type=int, default=60)
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    tables = {"medical-costs": lb.example("medical-costs")}
    for given in arguments.tables:
        paths = [given / name for name in FILES] if given.is_dir() else [given]
        tables |= {path.stem: lb.read_table(path) for path in paths}
    options = {"random_seed": 1, "progressbar": False, "cores": arguments.cores}
    if arguments.part != "whole":
        samples(tables, arguments.samples, **options)
    if arguments.part != "samples":
        whole(tables, **options)


if __name__ == "__main__":
    main()
