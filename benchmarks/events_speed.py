"""The CPU time of an events fit and its VaR, as the events and the cells grow.

python benchmarks/events_speed.py

The peer is the plain model, tail=None and trend=None, which quadrature fits.
"""

import time
import warnings

import numpy as np
import pandas as pd

import lossbayes as lb

CASES = [(500, 1), (5000, 1), (50_000, 1), (5000, 5), (5000, 10), (5000, 50)]
PLAIN = {"tail": None, "trend": None}


def seconds(log, repeats, **model):
    """The least of some tries: for the fit, and for the fit with its 99% VaR."""
    found = []
    for _ in range(repeats):
        start = time.process_time()
        fit = lb.fit_events(log, 10, cell="cell", random_seed=1, **model)
        fitted = time.process_time()
        fit.value_at_risk(0.99)
        found.append((fitted - start, time.process_time() - start))
    return np.min(found, axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lb.RiskWarning)
    print("| Events | Cells | Fit, s | Over plain | With its VaR, s | Over plain |")
    print("|---|---|---|---|---|---|")
    for events, cells in CASES:
        rng = np.random.default_rng(0)
        columns = {"year": rng.integers(2010, 2020, events), "cell": np.arange(events) % cells}
        log = pd.DataFrame(columns | {"loss": 10 + rng.lognormal(2, 1.3, events)})
        ours, plain = (seconds(log, 3 if cells == 1 else 1, **model) for model in ({}, PLAIN))
        figures = [f"{x:.2f}" for pair in zip(ours, ours / plain, strict=True) for x in pair]
        print(f"| {events:,} | {cells} |", " | ".join(figures), "|", flush=True)
