"""The whole events model written out again with SciPy, and its posterior by brute force."""

import math

import numpy as np
from scipy import special, stats

from tests.events.logs import SHAPE_PRIORS, frozen

SHAPES = ("lognormal_sigma", "pareto_shape", "weibull_shape")


def often_small(mean):
    return stats.gamma(0.75, scale=mean / 0.75)


def path(rng, size, counts, walk, noise, drifts):
    """Draws x years x cells, with next year. Its mean over the log's events is zero."""
    years = len(counts) + 1
    levels = np.cumsum(walk[:, None] * rng.normal(size=(size, years)), axis=1)
    levels += noise[:, None] * rng.normal(size=(size, years))
    levels = levels[..., None] + drifts[:, None] * np.arange(years)[:, None]
    weights = np.append(counts.sum(axis=1), 0) / counts.sum()
    return levels - np.einsum("t,ntk->nk", weights, levels)[:, None]


def short_log_posterior(log, thresholds, odds, size=400_000):
    """Weighted draws for a log with no body, whose threshold is by year.

    The rates and the scales come from narrower laws than their priors, and the rest from those.
    """
    rng, lowest = np.random.default_rng(0), min(thresholds)
    years, cells = log["year"].to_numpy() - log["year"].min(), log["cell"].to_numpy()
    count, losses = cells.max() + 1, log["loss"].to_numpy()
    counts = np.zeros((len(thresholds), count), int)
    np.add.at(counts, (years, cells), 1)
    found, logs, several = {}, np.zeros(size), count > 1

    def draw(law, *shape):
        return law.rvs((size, *shape), random_state=rng)

    def proposed(prior, proposal, *shape):
        values = draw(proposal, *shape)
        logs[:] += (prior.logpdf(values) - proposal.logpdf(values)).reshape(size, -1).sum(axis=1)
        return values

    levels = {}
    for kind, drift, swing, spread in (("rate", 0.03, 0.15, 0.03), ("size", 0.05, 0.2, 0.02)):
        found[f"{kind}_drift"] = draw(stats.t(3, scale=drift))
        found[f"{kind}_walk"] = draw(often_small(0.06))
        noise = draw(often_small(swing)) * (several or kind == "size")
        own = several * draw(stats.expon(scale=spread), 1) * draw(stats.norm(), count)
        drifts = found[f"{kind}_drift"][:, None] + own
        levels[kind] = path(rng, size, counts, found[f"{kind}_walk"], noise, drifts)
        found |= {f"{kind}_noise": noise} if noise.any() else {}

    medians = np.array([np.median(losses[cells == k] - lowest) for k in range(count)])
    scale = draw(stats.lognorm(0.6, scale=medians), count)
    logs -= stats.lognorm.logpdf(scale, 0.6, scale=medians).sum(axis=1)
    centre, spread = np.exp(np.log(medians).mean()), draw(stats.expon(), 1)
    if several:
        near = np.exp(np.log(scale).mean(axis=1))
        centre = proposed(stats.lognorm(2, scale=centre), stats.lognorm(spread[:, 0], scale=near))
        centre, found["scale_spread"] = centre[:, None], spread[:, 0]
    logs += stats.lognorm.logpdf(scale, spread if several else 2, scale=centre).sum(axis=1)
    for name, prior, upper, spread in zip(
        SHAPES, SHAPE_PRIORS, (4, 2, 0), (0.6, 0.35, 0.35), strict=True
    ):
        shift = several * draw(often_small(spread), 1) * draw(stats.norm(), count)
        centre = draw(prior, 1)
        found[name] = (
            upper * special.expit(special.logit(centre / upper) + shift)
            if upper
            else centre * np.exp(shift)
        )
    limits = np.cumsum(rng.dirichlet(np.full(3, 0.5), size), axis=1)
    family = np.sum(rng.random((size, count, 1)) > limits[:, None], axis=2)

    passing = np.ones((size, *counts.shape))
    for k, j in np.ndindex(count, 3):
        rows, own = family[:, k] == j, cells == k
        with np.errstate(all="ignore"):
            law = frozen(j, lowest, scale[rows, k, None], found[SHAPES[j]][rows, k, None])
            tilt = np.exp(odds * levels["size"][rows, :-1, k])
            above, floor = (
                np.exp(law.logsf(x) - law.logsf(lowest)) for x in (losses[own], thresholds)
            )
            passing[rows, :, k] = tilt * floor / (1 - floor + tilt * floor)
            tilt = tilt[:, years[own]]
            density = np.exp(law.logpdf(losses[own]) - law.logsf(lowest)) * tilt
            density /= (1 - above + tilt * above) ** 2 * passing[rows, :, k][:, years[own]]
            logs[rows] += np.log(density).sum(axis=1)

    seen, exposed = counts.mean(axis=0), np.exp(levels["rate"][:, :-1]) * passing
    likeliest = counts.sum(axis=0) / np.nan_to_num(exposed.sum(axis=1), nan=1).clip(1e-9, 1e9)
    proposal = stats.lognorm(np.sqrt(1 / counts.sum(axis=0) + 0.03), scale=likeliest)
    rate = proposed(stats.gamma(0.5, scale=2 * seen), proposal, count)
    varies = rng.random((size, count)) < 0.5
    shapes = np.where(varies, draw(stats.expon(scale=1 / 3), count) ** -2.0, 1e9).clip(max=1e9)
    chances = shapes[:, None] / (shapes[:, None] + rate[:, None] * exposed)
    logs += stats.nbinom.logpmf(counts, shapes[:, None], chances).sum(axis=(1, 2))
    found |= {"rate": rate, "scale": scale, "overdispersed": varies, "family": family}
    found["next_rate"] = rate * np.exp(levels["rate"][:, -1])
    return found, special.softmax(np.nan_to_num(logs, nan=-math.inf))
