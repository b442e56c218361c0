"""The bundled example tables."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

_FOLDER = Path(__file__).parent / "examples"
_HEALTH_IN_WORDS = {
    "outpdol": "outpatient",
    "drugdol": "drugs",
    "suppdol": "supplies",
    "mentdol": "psychotherapy",
    "inpdol": "inpatient",
}


def example(name: str) -> pd.DataFrame:
    """Return a bundled table by name.

    Parameters
    ----------
    name : str
        For the vine: "medical-costs", a year's costs of 5,638 people in the RAND Health Insurance
        Experiment; "health", the same under the study's own column names; and "thesis",
        ``thesis_experiment(random_seed=1)`` to four decimals. For loss ratios: "kondo-saito-2011"
        and "kondo-saito-2012", the papers' series; and "cas-industry" and "cas-companies", from
        the Casualty Actuarial Society's Schedule P data. For present values: "hazards", which is
        invented for illustration. For events: "breaches", the breaches of health records that
        were reported to the US Department of Health and Human Services from 2009 to 2015.

    Examples
    --------
    >>> example("health").shape
    (5638, 5)
    """
    names = sorted(["medical-costs", *(path.stem for path in _FOLDER.glob("*.csv"))])
    if name not in names:
        raise ValueError(f"there is no example {name!r}; choose from {', '.join(names)}")
    if name == "medical-costs":
        return example("health").rename(columns=_HEALTH_IN_WORDS)
    return pd.read_csv(_FOLDER / f"{name}.csv")
