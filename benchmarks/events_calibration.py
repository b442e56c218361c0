"""How often is the 99% VaR from a log of about 50 events exceeded?

python benchmarks/events_calibration.py [--logs 80] [FAMILY ...]

Each log has five years at ten events a year, above a threshold of 10. The chance that the true
total exceeds a fit's VaR is computed, not simulated, and is averaged over the logs. Maximum
likelihood is given the true family and Poisson counts, which lossbayes is not.
"""

import argparse
import math
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import lossbayes as lb

RATE, YEARS, THRESHOLD, LEVEL = 10, 5, 10.0, 0.99
# Each family's distribution from two free numbers, and the true values of those.
FAMILIES = {
    "lognormal": (lambda a, b: stats.lognorm(math.exp(b), scale=math.exp(a)), (2.3, math.log(1.5))),
    "pareto": (lambda a, b: stats.genpareto(b, THRESHOLD, math.exp(a)), (2.0, 0.7)),
    "weibull": (lambda a, b: stats.weibull_min(math.exp(b), 0, math.exp(a)), (2.3, math.log(0.6))),
}


def total(rate, sizes):
    """A year's total of the losses above the threshold, which come at this rate."""
    share = sizes.sf(THRESHOLD)

    class Reported(stats.rv_continuous):
        def _sf(self, x):
            return sizes.sf(x) / share

        def _isf(self, q):
            return sizes.isf(q * share)

        def _ppf(self, q):
            return sizes.isf((1 - q) * share)

    return lb.present_value(rate, Reported(a=THRESHOLD), 0, 1, tolerance=1e-3)


def maximum_likelihood(make, start, losses):
    def loss(x):
        sizes = make(*x)
        return len(losses) * sizes.logsf(THRESHOLD) - sizes.logpdf(losses).sum()

    bounds = [(-30, 30), (-2, 2)]
    options = {"xatol": 1e-2, "fatol": 1e-3}
    found = optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options)
    return total(len(losses) / YEARS, make(*found.x))


def study(family, logs):
    make, truth = FAMILIES[family]
    sizes, rng, rows = make(*truth), np.random.default_rng(1), []
    true_total = total(RATE, sizes)
    true_var = true_total.value_at_risk(LEVEL)
    for seed in range(logs):
        years = np.repeat(2020 + np.arange(YEARS), rng.poisson(RATE, YEARS))
        losses = sizes.isf(rng.random(len(years)) * sizes.sf(THRESHOLD))
        log = pd.DataFrame({"year": years, "loss": losses})
        fit = lb.fit_events(log, THRESHOLD, 2020, 2019 + YEARS, draws=256, random_seed=seed)
        plug_in = maximum_likelihood(make, truth, losses)
        ours, theirs = fit.value_at_risk(LEVEL), plug_in.value_at_risk(LEVEL)
        low, high = fit.var_interval(LEVEL)
        rows.append([*true_total.sf([ours, theirs]), low <= true_var <= high, ours / true_var])
    rows = np.array(rows)
    means, errors = 100 * rows.mean(axis=0), 100 * rows.std(axis=0) / math.sqrt(logs)
    figures = [f"{means[k]:.2f}% ± {errors[k]:.2f}" for k in (0, 1)]
    return [family, *figures, f"{means[2]:.0f}%", f"{np.median(rows[:, 3]):.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--logs", type=int, default=80)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| True sizes | lossbayes | Maximum likelihood | Interval holds | Median VaR / true |")
    print("|---|---|---|---|---|")
    for name in arguments.families:
        print("|", " | ".join(study(name, arguments.logs)), "|", flush=True)
