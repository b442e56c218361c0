"""What averaging over pair families gains, and what it costs, beside the t vine."""

import time

import numpy as np
import pandas as pd
from scipy import special, stats
from vine_common import named_tables, print_table, run_parts, timed_fit

import lossbayes as lb
from lossbayes.numerics._vine.box_probability import log_box_probabilities

LEVEL = 0.995
UPPER_TAILED = ["gumbel", "joe", "survival_clayton"]
GUMBEL = lb.DVine([0.5, 0.5, 0.5, 0.3, 0.3, 0.2], families="gumbel")
MARGIN = stats.lognorm(1.0)
# For the parts that need no diagnostics.
SHORT = {"draws": 250, "tune": 150, "chains": 2, "cores": 1}


def var(arguments):
    """1,000 rows of four lognormal cells from a Gumbel vine."""

    def copula_alone(fit):
        """The VaR under the fitted copula and the true margins."""
        ranks = stats.rankdata(fit.simulate(400_000, 1), "ordinal", axis=0)
        return np.quantile(MARGIN.ppf((ranks - 0.5) / len(ranks)).sum(axis=1), LEVEL)

    truth = np.quantile(MARGIN.ppf(GUMBEL.rvs(2_000_000, 0)).sum(axis=1), LEVEL)
    rows = []
    for seed in range(1, 2 if arguments.quick else 4):
        table = pd.DataFrame(MARGIN.ppf(GUMBEL.rvs(1000, seed)))
        fits = [timed_fit(table, families=f, **SHORT | arguments.run)[0] for f in ("t", "all")]
        upper = fits[1].family_probabilities[UPPER_TAILED].sum(axis=1)[:3].min()
        figures = [truth, *(fit.value_at_risk(LEVEL) for fit in fits), *map(copula_alone, fits)]
        rows.append([seed, *(f"{x:.1f}" for x in figures), f"{upper:.2f}"])
    header = ["Sample", "True VaR", "t", "All", "t, true margins", "All, true margins"]
    print_table([*header, "Least chance of an upper tail in tree 1"], rows)


def _costs(tables, arguments):
    """Default fits on one core."""

    def row(name, table):
        seconds = []
        for families in ("t", "all"):
            timed_fit(table, families=families, draws=5, tune=5, chains=1)
            start = time.process_time()
            fit, _ = timed_fit(table, families=families, cores=1, **arguments.run)
            seconds.append(time.process_time() - start)
        codes = fit.idata["posterior"]["family"].values
        gap = np.ptp((codes[..., None] == np.unique(codes)).mean(axis=1), axis=0).max()
        figures = [*(f"{x:.1f}" for x in (*seconds, seconds[1] / seconds[0])), f"{gap:.2f}"]
        return [name, *figures, f"{fit.summary('rho')['ess_bulk'].min():,.0f}"]

    print_table(
        ["Table", "t, CPU s", "All, CPU s", "Ratio", "Widest gap between chains", "Least ESS"],
        (row(*each) for each in tables.items()),
    )


def cost(arguments):
    tables = {
        "thesis": lb.example("thesis"),
        "Its first 60 rows": lb.example("thesis")[:60],
        "The Gumbel vine": pd.DataFrame(MARGIN.ppf(GUMBEL.rvs(1000, 1))),
    }
    _costs(tables, arguments)


def held_out(arguments):
    """Fit half of the rows, and score the copula on the others, in deciles of each cell."""

    def deciles(column):
        return np.unique(column.quantile(np.arange(1, 10) / 10)).searchsorted(column)

    def score(fit, bins):
        cdf = np.array([np.bincount(b, minlength=10).cumsum() / len(b) for b in bins.T])
        draws = fit._posterior.draws
        chosen = [draws[d]._replace(cdf=cdf) for d in range(0, len(draws), len(draws) // 40)]
        logs, _ = log_box_probabilities(bins, chosen, 0.05, np.random.default_rng(1))
        shares = np.diff(cdf, prepend=0)[np.arange(len(cdf)), bins]
        return special.logsumexp(logs, axis=0) - np.log(len(logs)) - np.log(shares).sum(axis=1)

    rows = []
    for name, table in named_tables(arguments.file):
        table = table.sample(min(len(table), 2000), random_state=1)
        fits = [timed_fit(table[::2], families=f, **SHORT | arguments.run)[0] for f in ("t", "all")]
        rest = table[1::2][fits[0].cells].dropna()
        bins = np.column_stack([deciles(rest[cell]) for cell in rest])
        t, every = (1000 * score(fit, bins) for fit in fits)
        gain = f"{(every - t).mean():.0f} ± {stats.sem(every - t):.0f}"
        rows.append([name, f"{t.mean():.0f}", f"{every.mean():.0f}", gain])
    print_table(["Table", "t", "All", "Gain for 1,000 rows"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "var": var,
            "cost": cost,
            "health": lambda arguments: _costs({"health": lb.example("health")}, arguments),
            "held-out": held_out,
        },
    )
