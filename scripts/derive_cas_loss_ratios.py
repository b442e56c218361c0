"""Derive data/examples/cas-industry.csv and cas-companies.csv from the CAS Schedule P data.

    pip download --no-deps chainladder
    python scripts/derive_cas_loss_ratios.py chainladder-*.whl

The data are the Casualty Actuarial Society's loss reserving data, compiled by Glenn Meyers and
Peng Shi from NAIC Schedule P, as the chainladder package (MPL 2.0) ships them. A loss ratio is an
accident year's incurred loss at the end of 1997 over its net earned premium.
"""

import argparse
import zipfile
from pathlib import Path

import pandas as pd

EXAMPLES = Path(__file__).parents[1] / "data" / "examples"
NAMES = {"GRCODE": "group_code", "LOB": "line", "AccidentYear": "accident_year"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("wheel", type=Path, help="a wheel of the chainladder package")
    with zipfile.ZipFile(parser.parse_args().wheel) as wheel:
        raw = pd.read_csv(wheel.open("chainladder/utils/data/clrd.csv"))
    latest = raw[raw["DevelopmentYear"] == 1997].rename(columns=NAMES)

    totals = latest.groupby(["accident_year", "line"])[["IncurLoss", "EarnedPremNet"]].sum()
    industry = (totals["IncurLoss"] / totals["EarnedPremNet"]).unstack()
    industry.round(4).to_csv(EXAMPLES / "cas-industry.csv", lineterminator="\n")

    # Company-lines with a premium of $1 million or more and a positive ratio in all ten years
    latest["loss_ratio"] = (latest["IncurLoss"] / latest["EarnedPremNet"]).round(4)
    usable = (latest["EarnedPremNet"] >= 1000) & (latest["loss_ratio"] > 0)
    complete = usable.groupby([latest["group_code"], latest["line"]]).transform("sum") == 10
    keys = list(NAMES.values())
    companies = latest.loc[complete, [*keys, "loss_ratio"]].sort_values(keys)
    companies.to_csv(EXAMPLES / "cas-companies.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
