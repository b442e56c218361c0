"""How often the intervals hold the truth, on simulated tables."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import lossbayes as lb

SETS = 120
RUN = {"draws": 200, "tune": 100, "chains": 1, "cores": 1, "progressbar": False}
VINE = lb.DVine([0.5, 0.3, 0.2], 6)
MARGINS = {
    "Pareto, shape 0.5": [stats.genpareto(0.5)] * 3,
    "gamma": [stats.gamma(2)] * 3,
    "Pareto, gamma and normal": [stats.genpareto(0.5), stats.gamma(2), stats.norm(10)],
}


def table(name: str, rows: int, seed: int) -> np.ndarray:
    u = VINE.rvs(rows, seed)
    return np.column_stack([law.ppf(x) for law, x in zip(MARGINS[name], u.T, strict=True)])


def var_intervals(name: str, random_seed: int) -> list[tuple[float, float]]:
    fit = lb.fit_vine(table(name, 200, random_seed), random_seed=random_seed, **RUN)
    return [fit.var_interval(level) for level in (0.95, 0.99, 0.995)]


def rho_covered(name: str, random_seed: int) -> np.ndarray:
    fit = lb.fit_vine(table(name, 30, random_seed), random_seed=random_seed, **RUN | {"draws": 600})
    summary = fit.summary("rho")
    return ((summary["lower"] < VINE.rho) & (summary["upper"] > VINE.rho)).to_numpy()


def run(function: object, name: str) -> np.ndarray:
    jobs = {(name, k): name for k in range(SETS)}
    batch = lb.run_batch(function, jobs, random_seed=1, warn=False)
    assert not batch.errors, batch.errors
    return np.array(list(batch.results.values()))


def main() -> None:
    warnings.simplefilter("ignore", lb.RiskWarning)
    print("rho's 95% interval at 30 rows:", run(rho_covered, "gamma").mean(axis=0), flush=True)
    covered = {}
    for name in MARGINS:
        truth = np.quantile(table(name, 2_000_000, 0).sum(axis=1), [0.95, 0.99, 0.995])
        ends = run(var_intervals, name)
        covered[name] = ((ends[..., 0] < truth) & (truth < ends[..., 1])).mean(axis=0)
    print("The 90% interval of the total's VaR at 200 rows:")
    print(pd.DataFrame(covered, ["95%", "99%", "99.5%"]).T)


if __name__ == "__main__":
    main()
