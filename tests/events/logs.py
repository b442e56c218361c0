"""Simulated logs, and the posterior of one by brute force with SciPy's distributions."""

import math
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import lossbayes as lb


def make_log(counts, sizes, seed=0, threshold=0.0, first=2010):
    """So many events in each year, drawn from the part of `sizes` above the threshold."""
    rng = np.random.default_rng(seed)
    losses = sizes.isf(rng.random(sum(counts)) * sizes.sf(threshold))
    return pd.DataFrame({"year": first + np.repeat(np.arange(len(counts)), counts), "loss": losses})


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.RiskWarning)
        return lb.fit_events(*arguments, **{"random_seed": 1} | options)


def plain_fit(*arguments, **options):
    """With one family for all sizes, and no trend."""
    return quiet_fit(*arguments, **{"tail": None, "trend": None} | options)


def frozen(family, threshold, scale, shape):
    """The documented meaning of each family's scale and shape, before truncation."""
    if family == 0:
        shift = math.log(2) * shape**2 / np.log1p(scale / threshold)
        return _LogNormal(np.log(threshold + scale) - shift, shape)
    if family == 1:
        return stats.genpareto(shape, threshold, scale * shape / (2**shape - 1))
    width = ((threshold + scale) ** shape - threshold**shape) / math.log(2)
    return stats.weibull_min(shape, scale=width ** (1 / shape))


class _LogNormal:
    """SciPy's takes exp(mu), which underflows on the ridge toward the Pareto."""

    def __init__(self, mu, sigma):
        self.normal = stats.norm(mu, sigma)

    def logpdf(self, x):
        return self.normal.logpdf(np.log(x)) - np.log(x)

    def logsf(self, x):
        return self.normal.logsf(np.log(x))


SHAPE_PRIORS = [stats.beta(2, 3, scale=4), stats.beta(1.5, 2.5, scale=2), stats.lognorm(0.5)]


def sizes_on_a_grid(losses, threshold, family, shape_prior=None, points=160):
    """The log evidence of the sizes, and a grid of scales and shapes with its weights."""
    prior, median = shape_prior or SHAPE_PRIORS[family], np.median(losses - threshold)
    steps = (np.arange(points) + 0.5) / points
    low, high = prior.ppf([1e-9, 1 - 1e-9 if family < 2 else 0.9999])
    logs = 16 / math.sqrt(len(losses)) * (2 * steps - 1)
    scale, shape = np.meshgrid(median * np.exp(logs), low + (high - low) * steps**2)
    with np.errstate(all="ignore"):
        sizes = frozen(family, threshold, scale, shape)
        total = sum(sizes.logpdf(x) for x in losses) - len(losses) * sizes.logsf(threshold)
    total = np.nan_to_num(total, nan=-np.inf, posinf=-np.inf) + stats.norm.logpdf(logs, 0, 2)
    total += prior.logpdf(shape) + np.log(2 * steps[:, None] * (high - low) / points)
    total += math.log(logs[1] - logs[0])
    return special.logsumexp(total), scale, shape, special.softmax(total)


def counts_on_a_grid(counts):
    """The log evidence of Poisson and of negative binomial counts, and the rate's mean."""
    seen, logs = np.mean(counts), np.linspace(-5, 5, 3001)
    rate, dispersion = seen * np.exp(logs), (np.arange(600)[:, None] + 0.5) / 150
    prior = stats.gamma.logpdf(rate, 0.5, scale=2 * seen) + np.log(rate * (logs[1] - logs[0]))
    poisson = prior + sum(stats.poisson.logpmf(n, rate) for n in counts)
    shape = dispersion**-2.0
    mixed = sum(stats.nbinom.logpmf(n, shape, shape / (shape + rate)) for n in counts)
    mixed += prior + stats.expon.logpdf(dispersion, scale=1 / 3) - math.log(150)
    both = np.array([poisson, special.logsumexp(mixed, axis=0)])
    return special.logsumexp(both, axis=1), float(np.sum(special.softmax(both) * rate))
