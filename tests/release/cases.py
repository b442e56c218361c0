"""Small results of every kind. Recorded promises go by these names, so add and do not alter."""

import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import lossbayes as lb
from lossbayes._cli import main

RUN = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
SCENARIOS = [lb.Scenario("fire", 60, 200), lb.Scenario("盗難", 4, 10, strength=20)]
RATIOS = [0.61, 0.74, 0.58, np.nan, 0.93, 0.66, 0.71, 0.55, 0.82]


def command(*arguments):
    """Run a command, and return its JSON."""
    output, messages = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(messages):
        try:
            main([*map(str, arguments), "--json"])
        except SystemExit as stop:
            assert stop.code == 0, messages.getvalue()
    return json.loads(output.getvalue())


def from_command(line):
    with tempfile.TemporaryDirectory() as folder:
        command(*line.split(), "--out", Path(folder, "fit.nc"))
        return lb.load(Path(folder, "fit.nc"))


def losses():
    """Three dependent cells, with zeros, a missing value and a column that is no loss."""
    rng = np.random.default_rng(1)
    values = np.exp(0.6 * rng.normal(size=(60, 1)) + 0.6 * rng.normal(size=(60, 3))).round(2)
    values[::5, 1], values[7, 2] = 0, np.nan
    months = pd.date_range("2020", periods=60, freq="MS")
    return pd.DataFrame(values, columns=["fire", "flood", "盗難"]).assign(date=months)


def vine(**options):
    """Fit the vine model of release 0.1.0, whatever the default has become."""
    model = {"margins": "estimated", "bins": 4}
    if "tail" in inspect.signature(lb.fit_vine).parameters:
        model["tail"] = None
    return lb.fit_vine(losses(), **RUN | model | options)


def event_log():
    rng = np.random.default_rng(1)
    amounts = (10 + rng.lognormal(2, 1, 50)).round(1)
    cells = rng.choice(["fire", "盗難"], 50)
    return pd.DataFrame({"year": rng.integers(2015, 2021, 50), "cell": cells, "loss": amounts})


def lines():
    """Two series, and one that is too short to fit."""
    ratios = [*RATIOS, 0.42, 0.51, 0.38, 0.47, 0.66, 0.44, 0.49, 0.7]
    return pd.DataFrame({"line": ["motor"] * 9 + ["海上"] * 7 + ["new"], "loss_ratio": ratios})


def own_family():
    return pm.Gamma.dist(mu=pm.LogNormal("mean", -0.4, 0.3), sigma=0.12)


def own_model():
    with pm.Model(coords={"line": ["motor", "海上"]}) as model:
        mu = pm.Normal("mu", 0, 1)
        pm.LogNormal("loss", mu, 0.3, observed=RATIOS[:3])
        idata = pm.sample(**RUN, step=pm.Slice())
        pm.LogNormal("next_loss", mu, 0.3, dims="line")
    return lb.from_pymc(model, idata, "next_loss", size=10_000, random_seed=1)


# At a release, each of these is saved in the current format.
SAVED = {
    "vine-plain": lambda: vine(log_likelihood=True),
    "vine-selection": lambda: vine(select=True, shared_nu=False, model_prior="beta-binomial"),
    "vine-scenarios": lambda: vine(scenarios=SCENARIOS, order=["flood", "盗難", "fire"]),
    "vine-selection-scenarios": lambda: vine(select=True, scenarios=SCENARIOS),
    "vine-empirical": lambda: vine(margins="empirical", included=[1, 1, 0]),
    "vine-over": lambda: vine(nu_prior=5).over(3),
    "vine-gibbs": lambda: vine(sampler="gibbs", select=True, draws=12),
    "vine-tails": lambda: lb.fit_vine(losses(), scenarios=SCENARIOS, cap={"flood": 50}, **RUN),
    "vine-what-if": lambda: (
        lb.fit_vine(losses(), trees=1, families=["t", "gumbel"], **RUN)
        .given({"fire": (2, None)})
        .net(each={"flood": lb.Layer(1, 2)}, total=lb.Layer(9, 5, 0.5))
    ),
    "vine-backtest": lambda: lb.backtest_vine(losses(), 20, samples=2, **RUN),
    "ratio-covered": lambda: lb.fit_loss_ratio(RATIOS).net(total=lb.Layer(0.8, 0.3)),
    "ratio-all-families": lambda: lb.fit_loss_ratio(RATIOS, families="all", cap=3),
    "ratio-own-family": lambda: lb.fit_loss_ratio(
        RATIOS, lb.NormalGammaPrior(2, 0.03, 0.7, 1), ["normal", own_family], random_seed=1
    ),
    "ratio-batch": lambda: lb.fit_loss_ratios(lines(), by="line"),
    "ratio-backtest": lambda: lb.backtest_loss_ratio(lines(), by="line"),
    "hazards-rates": lambda: lb.present_value([0.1, 0.02], [10, 200], names=["storm", "quake"]),
    "hazards-return-periods": lambda: lb.present_value(
        return_periods=[10, 50], losses=[5, 40], horizon=20
    ),
    "hazards-command": lambda: from_command("present-value --example hazards --horizon 10"),
    "hazards-varying": lambda: lb.present_value(
        [0.5, 0.1, 0.2, 1],
        [stats.lognorm(1, scale=3), 20, 8, stats.binom(4, 0.5)],
        horizon=5,
        loss_sd=[0, 10, 4, 0],
        loss_max=[np.nan, 60, np.nan, np.nan],
    ).net(each={0: lb.Layer(10, 20)}, total=lb.Layer(70, 30, 0.5)),
    "credibility": lambda: lb.fit_credibility(
        lb.example("cas-companies").head(60), group="line", priors={"nu": 5}, **RUN
    ).net(each=lb.Layer(0.9, 0.3), total=lb.Layer(0.8)),
    "events": lambda: lb.fit_events(
        event_log(),
        10,
        cap={"fire": 900, "盗難": 500},
        inflation=0.02,
        scenarios=[lb.Scenario("fire", 200, 20, strength=2)],
        draws=128,
        random_seed=1,
    ).net(each={"fire": lb.Layer(100, 300)}),
    "pymc": own_model,
    "validation": lambda: lb.fit_loss_ratio(RATIOS).validate(0.995, progressbar=False),
    "change": lambda: lb.explain_change(
        lb.fit_loss_ratio(RATIOS[:-1]), lb.fit_loss_ratio(RATIOS, "flat"), progressbar=False
    ),
    "company": lambda: lb.combine(
        {
            "motor": lb.fit_loss_ratio(RATIOS, families="lognormal", cap=3).scaled(50),
            "storm": lb.present_value([0.5, 0.1], [4, 30], discount=0, horizon=1).net(
                lb.Layer(10, 15, reinstatements=1, premium=2)
            ),
        },
        correlation=0.25,
        random_seed=1,
    ).net(total=[lb.Layer(60, 10), lb.Layer(70, 20, 0.5)]),
}
CASES = SAVED | {
    "vine-latents": lambda: vine(keep_latents=True),
    "vine-command": lambda: from_command(
        "vine --example thesis --columns cell1,cell2 --seed 1 --no-progressbar "
        "--draws 20 --tune 20 --chains 2 --cores 1"
    ),
    "ratio-command": lambda: from_command("ratio --example kondo-saito-2012"),
    "hazards-counts": lambda: lb.present_value(
        counts=[3, 1], years=12, losses=[2, 31], horizon=15, prior=(1, 4)
    ),
}
