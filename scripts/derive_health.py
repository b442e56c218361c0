"""Derive the `health` example: python scripts/derive_health.py (needs statsmodels).

The data of the RAND Health Insurance Experiment, as published with Cameron and Trivedi's
Microeconometrics and shipped by statsmodels, are in the public domain. We keep study year 1.
"""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

# Outpatient care, drugs, supplies, psychotherapy and inpatient care, in dollars.
CELLS = ["outpdol", "drugdol", "suppdol", "mentdol", "inpdol"]

package = find_spec("statsmodels")
if package is None or package.origin is None:
    raise SystemExit("install statsmodels first")
people = pd.read_csv(Path(package.origin).parent / "datasets/randhie/src/randhie.csv")
costs = people.loc[people["year"] == 1, CELLS]
costs.to_csv(Path(__file__).parent.parent / "data/examples/health.csv", index=False)
