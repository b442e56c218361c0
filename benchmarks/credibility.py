"""Judge the credibility model: on later years of real panels, and on panels drawn from the model.

    python benchmarks/credibility.py backtest [FILE --column C --by A,B --volume V --group G]
    python benchmarks/credibility.py backtest clrd.csv --schedule-p
    python benchmarks/credibility.py outlier|speed|nuts [the same arguments]
    python benchmarks/credibility.py calibration
    python benchmarks/credibility.py hachemeister FILE

By default the panel is the 216 bundled CAS company-lines, which have no premiums. With
--schedule-p, FILE is clrd.csv or clrd2025.csv of the chainladder package, and the panel is the
company-lines with a premium of $1 million or more and a positive ratio in all ten years.
"""

import argparse
import math
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import lossbayes as lb
from lossbayes._credibility.posterior import Posterior
from lossbayes._sampling import Settings, sample
from lossbayes.data._credibility_table import read_panel

LEVELS = (0.95, 0.99)
QUIET = {"cores": 1, "progressbar": False}
CLASSICAL = {"nu": math.inf, "lasting": 0, "shock": 0, "spread": 0, "power": 1}


def read(arguments):
    if arguments.schedule_p:
        raw = pd.read_csv(arguments.file).rename(columns={"IncurredLosses": "IncurLoss"})
        keys = ["GRCODE", "LOB"]
        table = raw.sort_values("DevelopmentLag").groupby([*keys, "AccidentYear"]).tail(1)
        usable = (table["EarnedPremNet"] >= 1000) & (table["IncurLoss"] > 0)
        table = table[usable.groupby([table[key] for key in keys]).transform("sum") == 10]
        table = table.sort_values([*keys, "AccidentYear"])
        return read_panel(table, "IncurLoss", keys, "EarnedPremNet", "LOB", "AccidentYear", True)
    if arguments.file is None:
        return read_panel(lb.example("cas-companies"), group="line")
    by = arguments.by and arguments.by.split(",")
    table = lb.read_table(arguments.file)
    return read_panel(table, arguments.column, by, arguments.volume, arguments.group)


def fit(panel, seed, draws=2000, tune=300, cores=1):
    settings = Settings(draws, tune, 4, cores)
    return lb.CredibilityFit(Posterior.sample(panel, "cube-root", None, settings, seed))


def buhlmann_straub(x, w):
    """The classical estimates for one group: premiums, their errors, and the two variances."""
    w = np.where(np.isnan(x), 0, w)
    x, sums = np.nan_to_num(x), w.sum(axis=1)
    own = (w * x).sum(axis=1) / sums
    within = (w * (x - own[:, None]) ** 2).sum() / ((w > 0).sum() - len(x))
    between = sums @ (own - sums @ own / sums.sum()) ** 2 - (len(x) - 1) * within
    between = max(between / (sums.sum() - sums @ sums / sums.sum()), 1e-12 * within / sums.sum())
    z = sums / (sums + within / between)
    errors = between * (1 - z) * (1 + (1 - z) / z.sum())
    return z * own + (1 - z) * (z @ own) / z.sum(), errors, within, between


def classical_var(panel):
    """Its premium, plus a normal quantile of its process and estimation errors."""
    var = np.zeros((len(LEVELS), len(panel.keys)))
    for g in range(len(panel.groups)):
        rows = panel.group == g
        premiums, errors, within, _ = buhlmann_straub(panel.ratios[rows], panel.volumes[rows])
        sd = np.sqrt(errors + within / np.maximum(panel.next_volume[rows], 1e-300))
        var[:, rows] = premiums + stats.norm.ppf(LEVELS)[:, None] * sd
    return var


def backtest(panel):
    outcomes, forecasts, chances = [], [], []
    for period in range(5, len(panel.periods)):
        known = panel.before(period)
        result = fit(known, period, draws=1000)
        x = panel.ratios[panel.seen[:, :period].any(axis=1), period]
        alone = np.array([result._posterior.var_alone(level) for level in LEVELS])
        pooled = np.transpose([result.value_at_risk(LEVELS, key) for key in known.keys])
        tested = ~np.isnan(x + alone[0]) & (known.seen.sum(axis=1) >= 5)
        outcomes.append(x[tested])
        forecasts.append(np.array([alone, classical_var(known), pooled])[..., tested])
        chances.append((result.simulate(20_000, 1) > known.weights @ np.nan_to_num(x)).mean())
    x, forecasts = np.concatenate(outcomes), np.concatenate(forecasts, axis=-1)
    print(f"{len(panel.keys)} series, {x.size:,} forecasts. Scores leave out ratios of zero.")
    for name, answer in zip(("alone", "Bühlmann-Straub", "credibility"), forecasts, strict=True):
        for level, var in zip(LEVELS, answer, strict=True):
            gaps = np.log(x[x > 0] / np.maximum(var[x > 0], 1e-9))
            score = 1000 * np.mean((level - (gaps < 0)) * gaps)
            rate = f"{(x > var).mean():.2%} ({(x > var).sum()})"
            print(f"{name:16} {level:.0%}: over {rate}, score {score:.2f}, top {var.max():.3g}")
    print("The chance given to a worse year for the portfolio:", np.round(chances, 3))


def outlier(panel, tries=3):
    before, rng = fit(panel, 1).summary()["var"].to_numpy(), np.random.default_rng(1)
    noise = fit(panel, 2).summary()["var"].to_numpy() / before - 1
    print(f"Another seed moves a VaR by at most {np.abs(noise).max():.1%}")
    for number, i in enumerate(rng.choice(len(panel.keys), tries, replace=False)):
        t = rng.integers(len(panel.periods)) if number else len(panel.periods) - 1
        ratios = panel.ratios.copy()
        ratios[i, t] = 94
        result = fit(replace(panel, ratios=ratios), 1)
        change = result.summary()["var"].to_numpy() / before - 1
        named = any(f"94 for {panel.place(i, t)}" in text for text in result.warnings)
        others = np.abs(np.delete(change, i)).max()
        print(f"{panel.place(i, t)}: own {change[i]:+.1%}, others {others:.1%}, named: {named}")


def speed(panel):
    fit(panel, 1, 5, 5)
    start, clock = time.process_time(), time.monotonic()
    unsettled = fit(panel, 1)._posterior.convergence_warnings
    clock = time.monotonic() - clock
    print(f"Default fit: {time.process_time() - start:.1f} CPU s, {clock:.0f} s", unsettled)
    rng, seconds = np.random.default_rng(1), []
    rows = np.tile(np.arange(len(panel.keys)), 10)
    larger = replace(
        panel,
        keys=list(range(rows.size)),
        key_names=["series"],
        ratios=panel.ratios[rows] * rng.lognormal(0, 0.02, (rows.size, len(panel.periods))),
        **{name: getattr(panel, name)[rows] for name in ("volumes", "group", "next_volume")},
    )
    for each in panel, larger:
        start, clock = time.process_time(), time.monotonic()
        fit(each, 1, 200, 30).summary()
        seconds.append(time.process_time() - start)
        clock = time.monotonic() - clock
        print(f"{len(each.keys)} series: {seconds[-1]:.1f} CPU s, {clock:.0f} s, short chains")
    print(f"Ten times the series cost {seconds[1] / seconds[0]:.1f} times as much")


def nuts(panel):
    """Sample the same model both ways, and compare means and effective draws a second."""
    fit(panel, 1, 5, 5)
    start = time.process_time()
    ours = fit(panel, 1)
    middle = time.process_time()
    theirs, _ = sample(ours.model, Settings(600, 400, 2, 1), np.random.default_rng(1))
    seconds = middle - start, time.process_time() - middle
    names = list(ours.idata["posterior"].data_vars)
    a, b = (lb.diagnostics.summary(idata, names) for idata in (ours.idata, theirs))
    z = (a["mean"] - b["mean"]) / np.sqrt(sum(t["sd"] ** 2 / t["ess_bulk"] for t in (a, b)))
    print(
        f"{z.size} means differ by {z.std():.2f} standard errors, and at most {z.abs().max():.1f}"
    )
    print(
        "99% VaR, Gibbs and NUTS:",
        *(f.value_at_risk(0.99) for f in (ours, ours.with_posterior(theirs))),
    )
    rates = [t["ess_bulk"].min() / s for t, s in zip((a, b), seconds, strict=True)]
    print(f"Least effective draws a CPU second: Gibbs {rates[0]:.1f}, NUTS {rates[1]:.2f}")


def simulate_panel(rng, series=30, years=10, groups=3, futures=2000):
    """A table from the model, and many outcomes of its portfolio in the year after."""
    lasting, carry, shock_carry, r, power = rng.uniform(0.1, 0.9, 5)
    nu, shock = 3 + rng.lognormal(1.4, 1), rng.lognormal(-4, 0.5) * rng.lognormal(0, 0.4, groups)
    group, volume = np.arange(series) % groups, rng.lognormal(0, 1, series)
    level = 0.87 + 0.04 * rng.standard_t(4, series)
    scale = 0.04 * rng.lognormal(0, 0.35, series) * volume ** (-power / 2)
    deviation, shocks, rows = 0, 0, []
    for year in range(-40, years + 1):
        size = futures if year == years else 1
        news = r**0.5 * rng.normal(size=(size, 1)) + (1 - r) ** 0.5 * rng.normal(
            size=(size, groups)
        )
        shocks = shock_carry * shocks + shock * news
        deviation = carry * deviation + lasting**0.5 * rng.normal(size=(size, series))
        own = deviation + (1 - lasting) ** 0.5 * rng.standard_t(nu, (size, series))
        x = np.maximum(level + shocks[:, group] + scale * own, 0) ** 3
        if 0 <= year < years:
            columns = {"id": range(series), "line": group, "year": 2000 + year, "premium": volume}
            rows.append(pd.DataFrame(columns | {"loss_ratio": x[0]}))
    return pd.concat(rows, ignore_index=True), x @ volume / volume.sum()


def calibration(panels=120):
    rng, found = np.random.default_rng(1), []
    for seed in range(panels):
        table, future = simulate_panel(rng, futures=10_000)
        run = {"draws": 300, "tune": 100, "chains": 1, "random_seed": seed, **QUIET}
        result = lb.fit_credibility(table, by="id", group="line", **run)
        # Fewer outcomes than `value_at_risk` takes: the panels average out their noise.
        var = np.quantile(result.simulate(20_000, seed), LEVELS)
        found.append((future[:, None] > var).mean(axis=0))
    names = "95% VaR exceeded", "99% VaR exceeded"
    for name, values in pd.DataFrame(found, columns=names).items():
        print(f"{name}: {values.mean():.2%} ± {values.sem():.2%} over {values.count()} panels")


def hachemeister(file):
    table = lb.read_table(file)
    options = {"column": "average_claim", "by": "state", "volume": "claims"}
    panel = read_panel(table, **options)
    premiums, _, within, between = buhlmann_straub(panel.ratios, panel.volumes)
    known = {"within": (within / table["claims"].median()) ** 0.5, "between": between**0.5}
    result = lb.fit_credibility(
        table, **options, transform="none", priors=CLASSICAL | known, random_seed=1, **QUIET
    )
    print(f"Variances {within:,.0f} and {between:,.0f}")
    print(result.summary()[["credibility", "mean"]].assign(classical=premiums))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    studies = {study.__name__: study for study in (backtest, outlier, speed, nuts)}
    parser.add_argument("study", choices=[*studies, "calibration", "hachemeister"])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--schedule-p", action="store_true")
    for name in "column", "by", "volume", "group":
        parser.add_argument(f"--{name}")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lb.RiskWarning)
    if arguments.study == "calibration":
        calibration()
    elif arguments.study == "hachemeister":
        hachemeister(arguments.file)
    else:
        studies[arguments.study](read(arguments))


if __name__ == "__main__":
    main()
