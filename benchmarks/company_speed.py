"""A tower and a total of ten parts, beside GEMAct and proteusllp-actuarial-library (PAL).

    pip install gemact proteusllp-actuarial-library
    python benchmarks/company_speed.py

Each tool finds a 99.5% VaR under several seeds. The error is the spread over those, and the cost
is the CPU time that the tool would need for an error of 0.1%.
"""

import argparse
import resource
import time
import warnings

import numpy as np
from scipy import stats

import lossbayes as lb

LEVEL, SIZE, ONE_YEAR = 0.995, 10**6, {"discount": 0, "horizon": 1}
RATE, SIGMA, SCALE = 8, 1.1, 4
# Attachment, limit, reinstatements at 100%, and premium.
TOWER = [(10, 10, 3, 4), (20, 30, 2, 4), (50, 100, 1, 2)]
SIGMAS = np.linspace(0.2, 0.8, 10)


def layers():
    return [lb.Layer(a, b, reinstatements=k, premium=p) for a, b, k, p in TOWER]


def large_losses(seed):
    return lb.present_value(RATE, stats.lognorm(SIGMA, scale=SCALE), random_seed=seed, **ONE_YEAR)


def our_tower(seed):
    return large_losses(seed).net(layers()).value_at_risk(LEVEL)


def pal_tower(seed):
    import pal
    from pal import contracts, distributions, frequency_severity

    pal.config.n_sims = SIZE
    pal.set_random_seed(seed)
    sizes = distributions.LogNormal(np.log(SCALE), SIGMA)
    losses = frequency_severity.FrequencySeverityModel(
        distributions.Poisson(RATE), sizes
    ).generate()
    starts, limits, counts, premiums = map(list, zip(*TOWER, strict=True))
    found = contracts.XoLTower(
        limits,
        starts,
        premiums,
        reinstatement_cost=[[1.0] * k for k in counts],
        aggregate_limit=[(k + 1) * limit for k, limit in zip(counts, limits, strict=True)],
    ).apply(losses)
    net = losses.aggregate() - found.recoveries.aggregate() + found.reinstatement_premium
    return np.quantile(net.values, LEVEL)


def gemact_premiums():
    from gemact import lossmodel as g

    found = []
    for start, limit, count, _ in TOWER:
        layer = g.Layer(cover=limit, deductible=start, n_reinst=count, reinst_percentage=1)
        model = g.LossModel(
            g.Severity("lognormal", {"shape": SIGMA, "scale": SCALE}),
            g.Frequency("poisson", {"mu": RATE}),
            g.PolicyStructure(layer),
            "fft",
            n_aggr_dist_nodes=2**15,
            n_sev_discr_nodes=500,
        )
        model.costing()
        found.append(np.ravel(model.pure_premium_dist)[0])
    return np.array(found)


def our_premiums():
    return large_losses(1).ceded(layers()).layers["pure_premium"].to_numpy()


def ten_parts(sigmas=SIGMAS):
    """Each is a lognormal that 200 values fit. The peers take its parameters as known."""
    scores = stats.norm.ppf((np.random.default_rng(1).permutation(200) + 0.5) / 200)
    fits = (lb.fit_loss_ratio(np.exp(s * scores), families="lognormal", cap=1e3) for s in sigmas)
    return {f"part {k}": fit.scaled(1) for k, fit in enumerate(fits)}


def our_total(seed):
    return lb.combine(PARTS, correlation=0.25, random_seed=seed).value_at_risk(LEVEL)


def pal_total(seed):
    import pal
    from pal import copulas, distributions

    pal.config.n_sims = SIZE
    pal.set_random_seed(seed)
    parts = [distributions.LogNormal(0, s).generate() for s in SIGMAS]
    copulas.StudentsTCopula(0.25 + 0.75 * np.eye(10), 4).apply(parts)
    return np.quantile(sum(parts).values, LEVEL)


def gemact_total(seed):
    from gemact import lossaggregation as g

    copula = g.Copula("tstudent", {"corr": 0.25 + 0.75 * np.eye(10), "df": 4})
    margins = g.Margins(["lognormal"] * 10, [{"shape": s} for s in SIGMAS])
    return float(np.ravel(g.LossAggregation(copula, margins, SIZE // 4, seed).ppf(LEVEL))[0])


def timed(function, *arguments):
    start = time.process_time()
    found = function(*arguments)
    return found, time.process_time() - start


def race(title, tools, seeds):
    runs = [[timed(tool, seed) for tool in tools.values()] for seed in range(1, seeds + 1)]
    values, seconds = np.transpose(runs)
    errors = values.std(axis=1, ddof=1) / values.mean(axis=1)
    costs = np.median(seconds, axis=1) * (errors / 1e-3) ** 2
    print(
        f"\n{title}\n\n| Tool | VaR | Error | Seconds | Cost | Cost over ours |\n"
        + "|---" * 6
        + "|"
    )
    for name, *row in zip(tools, values.mean(1), errors, np.median(seconds, 1), costs, strict=True):
        print("| {} | {:.2f} | {:.3%} | {:.2f} | {:.1f} ".format(name, *row), end="")
        print(f"| {row[-1] / costs[0]:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", choices=["tower", "total", "memory"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only in (None, "memory"):
        many = ten_parts(np.linspace(0.2, 0.8, 100))
        total = lb.combine(many, correlation=0.25, random_seed=1)
        _, seconds = timed(lambda: (total.var_interval(), total.allocation(), total.comparison()))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"A hundred parts: {seconds:.0f} s, and {peak:.2f} GB at the peak")
    if options.only in (None, "tower"):
        for name, tool in ("lossbayes", our_premiums), ("GEMAct", gemact_premiums):
            print("Pure premiums by {}: {}, in {:.2f} s".format(name, *timed(tool)))
        # GEMAct gives no net total.
        race("Net of a tower", {"lossbayes": our_tower, "PAL": pal_tower}, options.seeds)
    if options.only in (None, "total"):
        PARTS = ten_parts()
        tools = {"lossbayes": our_total, "PAL": pal_total, "GEMAct": gemact_total}
        race("A total of ten parts", tools, options.seeds)
