"""The events model on simulated logs whose truth is known.

python benchmarks/events_simulated.py [--logs 30] [tails] [trends] [cells]

tails: sizes from outside the model's families. trends: steady and growing logs. cells: fifty like
cells beside the same events pooled. Each log has ten years, and the truth is simulated.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import lossbayes as lb

YEARS, LEVEL, GROWTH = 10, 0.99, 1.08


def spliced(size, rng):
    """A lognormal body, and above its 90th percentile a Pareto tail with a shape of 0.6."""
    body, splice = rng.lognormal(2, 1, size), np.exp(2 + 1.2816)
    return np.where(body > splice, splice * rng.random(size) ** -0.6, body)


def humps(size, rng):
    return rng.lognormal(np.where(rng.random(size) < 0.15, 5, 2), 0.7)


def rounded(size, rng):
    exact = rng.lognormal(3, 1.4, size)
    unit = 10 ** np.floor(np.log10(exact))
    return np.rint(exact / unit) * unit


def lognormal(size, rng):
    return rng.lognormal(2, 1.2, size)


def pareto(size, rng):
    return 10 * rng.random(size) ** -0.6


def totals(rate, sizes, rng):
    counts = rng.poisson(rate, min(400_000, int(2e7 / rate)))
    return np.bincount(np.repeat(np.arange(len(counts)), counts), sizes(counts.sum(), rng))


def log_of(rate, sizes, rng, more=1.0, larger=1.0):
    years = np.repeat(np.arange(YEARS), rng.poisson(rate * more ** np.arange(YEARS)))
    return pd.DataFrame({"year": 2010 + years, "loss": sizes(len(years), rng) * larger**years})


def fit(log, sizes, **options):
    threshold = 10 if sizes is pareto else 0
    return lb.fit_events(log, threshold, 2010, 2009 + YEARS, draws=256, random_seed=1, **options)


def var(result):
    """Without the warnings of the figure, which take as long again."""
    return result._law().at(LEVEL)


def tails(logs):
    print("| Sizes | Events | The 90% interval holds | Median VaR / true |\n|---|---|---|---|")
    for sizes in (spliced, humps, rounded):
        for events in (100, 1500):
            rng, rows = np.random.default_rng(1), []
            truth = np.quantile(totals(events / YEARS, sizes, rng), LEVEL)
            for _ in range(logs):
                result = fit(log_of(events / YEARS, sizes, rng), sizes)
                low, high = result.var_interval(LEVEL)
                rows.append((low <= truth <= high, var(result) / truth))
            holds, ratios = np.transpose(rows)
            print(
                f"| {sizes.__name__} | {events:,} | {holds.mean():.0%} | {np.median(ratios):.2f} |"
            )


def trends(logs):
    print(
        "| Sizes | Steady: VaR over that of trend=None | Exceeded, as counts grow | As sizes grow |"
    )
    print("|---|---|---|---|")
    for sizes in (lognormal, pareto):
        rng, rate, rows = np.random.default_rng(1), 30, []
        more, larger = totals(rate * GROWTH**YEARS, sizes, rng), totals(rate, sizes, rng)
        for _ in range(logs):
            steady = log_of(rate, sizes, rng)
            ratio = var(fit(steady, sizes)) / var(fit(steady, sizes, trend=None))
            first = var(fit(log_of(rate, sizes, rng, more=GROWTH), sizes))
            second = var(fit(log_of(rate, sizes, rng, larger=GROWTH), sizes))
            rows.append((ratio, np.mean(more > first), np.mean(larger * GROWTH**YEARS > second)))
        frame = pd.DataFrame(rows)
        shares = [f"{frame[k].mean():.2%} ± {100 * frame[k].sem():.2f}" for k in (1, 2)]
        print("|", " | ".join([sizes.__name__, f"{frame[0].median():.2f}", *shares]), "|")


def cells(logs):
    print("| Sizes | VaR of 50 cells of 6 events, over that of the events pooled |\n|---|---|")
    for sizes in (lognormal, pareto):
        rng, ratios = np.random.default_rng(1), []
        for _ in range(max(logs // 15, 1)):
            years = 2010 + rng.integers(YEARS, size=300)
            log = pd.DataFrame(
                {"year": years, "cell": np.arange(300) % 50, "loss": sizes(300, rng)}
            )
            ratios.append(var(fit(log, sizes, cell="cell")) / var(fit(log, sizes, pool=True)))
        print(f"| {sizes.__name__} |", ", ".join(f"{x:.2f}" for x in sorted(ratios)), "|")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (tails, trends, cells)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--logs", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lb.RiskWarning)
    for name in arguments.studies:
        studies[name](arguments.logs)
        print(flush=True)
