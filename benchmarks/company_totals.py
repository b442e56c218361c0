"""Do totals hold? On simulated companies, and in later years of real ones.

    python benchmarks/company_totals.py coverage [--companies 200]
    python benchmarks/company_totals.py cas

"cas" takes the bundled companies with several lines. They have no premiums, so each line counts
the same. Each line is fitted alone on the years before the one that is tested.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import lossbayes as lb

ONE_YEAR = {"discount": 0, "horizon": 1}
MOTOR, PROPERTY = stats.lognorm(0.15, scale=70), stats.norm(40, 8)
STORM_RATE, STORM_LOSS, YEARS = 1.5, 6.0, 15


def true_var(level, correlation, size=4 * 10**6):
    scores = stats.multivariate_t(shape=correlation + (1 - correlation) * np.eye(3), df=4)
    u = stats.t(4).cdf(scores.rvs(size, random_state=1)).T
    storms = np.searchsorted(stats.poisson(STORM_RATE).cdf(np.arange(40)), u[2])
    return np.quantile(MOTOR.ppf(u[0]) + PROPERTY.ppf(u[1]) + STORM_LOSS * storms, level)


def coverage(companies):
    truth, held = true_var(0.995, 0.25), []
    for seed in range(companies):
        rng = np.random.default_rng(seed)
        storms = rng.poisson(STORM_RATE * YEARS)
        parts = {
            name: lb.fit_loss_ratio(law.rvs(YEARS, rng) / 100, families=family).scaled(100)
            for name, law, family in [("motor", MOTOR, "lognormal"), ("home", PROPERTY, "normal")]
        }
        parts["storm"] = lb.present_value(counts=storms, years=YEARS, losses=STORM_LOSS, **ONE_YEAR)
        low, high = lb.combine(parts, correlation=0.25, random_seed=seed).var_interval(0.995)
        held.append((truth < low, low <= truth <= high, truth > high))
    below, inside, above = np.mean(held, axis=0)
    error = np.sqrt(inside * (1 - inside) / companies)
    print(f"The 90% interval held the true 99.5% VaR in {inside:.1%} (± {error:.1%})")
    print(f"of {companies} companies. It lay below in {below:.1%}, and above in {above:.1%}.")


def cas():
    ratios = lb.example("cas-companies").pivot(
        index="accident_year", columns=["group_code", "line"], values="loss_ratio"
    )
    chances = []
    for code in ratios.columns.unique(0):
        lines = ratios[code]
        for year in lines.index[-3:] if lines.shape[1] > 1 else ():
            past = lines.loc[: year - 1]
            parts = {line: lb.fit_loss_ratio(past[line]).scaled(1) for line in lines}
            total = lb.combine(parts, correlation="independent", random_seed=1)
            totals = {"independent": total} | {x: total.refit(correlation=x) for x in (0.25, 0.5)}
            chances.append({name: x.sf(lines.loc[year].sum()) for name, x in totals.items()})
    chances = pd.DataFrame(chances)
    print(f"{len(chances)} company-years. The share in which the total passed each quantile:")
    found = {level: (chances < 1 - level).mean() for level in (0.9, 0.95, 0.99, 0.995)}
    found["outside the central 90%"] = ((chances - 0.5).abs() > 0.45).mean()
    print(pd.DataFrame(found).map("{:.1%}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "cas"])
    parser.add_argument("--companies", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lb.RiskWarning)
    coverage(options.companies) if options.study == "coverage" else cas()
