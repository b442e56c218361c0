"""Simulation-based calibration (Talts and others, 2018) of the sampler on the joint model.

Each data set has 30 rows, 3 cells of 4 bins and some missing values, and comes from the default
prior. Among the draws of a correct posterior, the true value's rank is uniform.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats
from vine_common import JOINT, print_table, timed_fit, warm_up

import lossbayes as lb

ROWS, CELLS, BINS = 30, 3, 4
KEPT, THINNING, CLASSES = 49, 8, 10
NAMES = [
    "rho 12",
    "rho 23",
    "rho 13 given 2",
    "nu",
    *(f"P(cell {cell} in its two lower bins)" for cell in "123"),
]


def ranks(_, random_seed):
    rng = np.random.default_rng(random_seed)
    rho, nu = rng.uniform(-1, 1, 3), rng.uniform(1, 20)
    cdf = rng.dirichlet(np.full(BINS, 1 / BINS), CELLS).cumsum(axis=1)
    bins = (lb.DVine(rho, nu).rvs(ROWS, rng)[..., None] >= cdf[:, :-1]).sum(axis=2)
    losses = np.where(rng.random(bins.shape) < 0.05, np.nan, bins + rng.random(bins.shape))
    table = pd.DataFrame(losses, columns=list("abc"))
    fit, _ = timed_fit(
        table,
        columns=list("abc"),
        bins=range(BINS + 1),
        chains=1,
        tune=200,
        draws=KEPT * THINNING,
        random_seed=rng,
        **JOINT,
    )
    posterior = fit.idata["posterior"].isel(chain=0, draw=slice(None, None, THINNING))
    draws = np.column_stack([posterior["rho"], posterior["nu"], posterior["bin_cdf"][..., 1]])
    return (draws < np.r_[rho, nu, cdf[:, 1]]).sum(axis=0)


if __name__ == "__main__":
    warm_up(**JOINT)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    batch = lb.run_batch(ranks, dict.fromkeys(range(count)), random_seed=1)
    classes = np.array(list(batch.results.values())) * CLASSES // (KEPT + 1)
    histograms = [np.bincount(column, minlength=CLASSES) for column in classes.T]
    print_table(
        ["Parameter", "Ranks by tenth", "Chi-squared p"],
        [
            [name, " ".join(map(str, h)), f"{stats.chisquare(h).pvalue:.2f}"]
            for name, h in zip(NAMES, histograms, strict=True)
        ],
    )
    print(f"{len(batch.results)} data sets were fitted, and {len(batch.errors)} failed.")
