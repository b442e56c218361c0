"""Stress tests and layers, against filtering and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import lossbayes as lb
from lossbayes._cli import main
from lossbayes._vine.stress import weight_warnings
from lossbayes.data._margins.table import bin_table
from lossbayes.risk._covers import Cover
from lossbayes.risk._simulated import Outcomes
from lossbayes.risk._vine.conditional import Conditional, Range
from lossbayes.risk._vine.predictive import VineDraws
from lossbayes.risk._vine.simulation import GrossRows, simulate
from tests.vine.helpers import ERRORS, fit_quietly

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")


def losses(rows=150):
    u = lb.DVine([0.6, 0.5, -0.4, 0.3, 0.2, 0.0], 4).rvs(rows, 1)
    return pd.DataFrame(np.maximum(stats.genpareto.ppf(u, 0.15) - 0.3, 0), columns=list("abcd"))


@pytest.fixture(scope="module")
def fit():
    return fit_quietly(losses(), draws=100)


def assert_agrees_with_filtering(fit, conditions):
    rows = fit.simulate(1_000_000, random_seed=1)
    meets = np.ones(len(rows), bool)
    for cell, condition in conditions.items():
        low, high = condition if isinstance(condition, tuple) else (condition, condition)
        meets &= rows[cell].between(
            -np.inf if low is None else low, np.inf if high is None else high
        )
    kept, stressed = rows[meets].assign(total=rows[meets].sum(axis=1)), fit.given(conditions)
    joint = stressed._predictive.risk.joint
    # Both use the same draws, so only the filter's noise and the weights' remain; the weights'
    # is the smaller.
    noise = ERRORS * np.sqrt(2 / len(kept))
    assert stressed.condition_probability == pytest.approx(meets.mean(), rel=noise)
    for place, cell in enumerate(fit.cells):
        assert abs(joint.means.value[place] - kept[cell].mean()) <= noise * kept[cell].std() + 1e-12
    var = stressed.value_at_risk(0.9)
    assert (kept["total"] > var).mean() == pytest.approx(0.1, abs=noise * 0.3)
    excess = np.maximum(kept["total"] - var, 0) / 0.1
    assert stressed.tail_value_at_risk(0.9) == pytest.approx(
        var + excess.mean(), abs=noise * excess.std()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "conditions",
    [
        {"a": (3, None)},
        {"b": 0},
        {"d": (1, 2)},
        {"a": (2, None), "d": (1, None)},
        {"a": (None, 0.2), "c": (1.5, None), "d": 0},
    ],
    ids=str,
)
def test_conditions_agree_with_filtering(fit, conditions):
    assert_agrees_with_filtering(fit, conditions)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"select": True, "shared_nu": False}, {"trees": 1}, {"families": ["t", "clayton", "joe"]}],
    ids=str,
)
def test_they_do_with_other_vines(options):
    assert_agrees_with_filtering(
        fit_quietly(losses(), draws=100, **options), {"b": (2, None), "d": (0.5, None)}
    )


class Normal:
    def quantiles(self, uniforms, draws):
        return special.ndtri(uniforms)


def gaussian_chain(rho, conditions, draws=1):
    """Four standard normal cells, each tied to the next alone."""
    vine = VineDraws(
        np.reshape(rho, (-1, 1)) * np.ones((draws, 3)),
        np.full((draws, 1), 1e6),
        np.ones((draws, 3), bool),
        np.ones((draws, 4, 1)),
    )
    conditional = Conditional(
        vine, [Normal()] * 4, conditions={k: Range(*x) for k, x in conditions.items()}
    )
    rows = GrossRows(conditional, 200_000, [1])
    return simulate(conditional, bin_table(losses()).binnings, rows).outcomes


@pytest.mark.parametrize(
    "values", [{0: 4.5}, {2: -3.0}, {0: 3.0, 3: -2.0}, {1: 5.0, 3: 0.0}], ids=str
)
def test_values_give_the_normal_closed_form(values):
    outcomes = gaussian_chain(0.85, {k: (x, x) for k, x in values.items()})
    covariance, at = 0.85 ** np.abs(np.subtract.outer(range(4), range(4))), list(values)
    slopes = covariance[:, at] @ np.linalg.inv(covariance[np.ix_(at, at)])
    mean, sd = slopes @ list(values.values()), np.sqrt((covariance - slopes @ covariance[at]).sum())
    assert (np.abs(outcomes.means.value - mean) <= ERRORS * outcomes.means.error + 1e-3).all()
    var = outcomes.measures(None, np.array([0.99])).var
    assert abs(var.value[0] - stats.norm.ppf(0.99, mean.sum(), sd)) < ERRORS * var.error[0]
    assert var.error[0] < 0.02 * sd


def test_a_condition_too_rare_to_filter_weighs_the_draws():
    """Half the draws make the two ends far likelier to be high together."""
    outcomes = gaussian_chain(np.tile([0.7, 0.8], 20), {0: (4.5, np.inf), 3: (4.5, np.inf)}, 40)

    def integral(rho, power):
        def integrand(x):
            return (
                x**power * stats.norm.pdf(x) * stats.norm.sf(4.5, rho**3 * x, np.sqrt(1 - rho**6))
            )

        return integrate.quad(integrand, 4.5, 12, epsabs=0)[0]

    chance = (integral(0.7, 0) + integral(0.8, 0)) / 2
    by_batch = outcomes.weights.reshape(40, -1).mean(axis=1)
    error = np.hypot(stats.sem(by_batch[::2]), stats.sem(by_batch[1::2])) / 2
    assert chance < 1e-7
    assert abs(by_batch.mean() - chance) < ERRORS * error < 0.05 * chance
    mean = (integral(0.7, 1) + integral(0.8, 1)) / 2 / chance
    assert abs(outcomes.means.value[0] - mean) < ERRORS * outcomes.means.error[0]


@pytest.mark.slow
def test_over_periods_the_condition_holds_in_one_row(fit):
    stressed = fit.given({"a": 2.5})
    assert stressed.condition_probability == 0
    assert (stressed.simulate(100, 1)["a"] == 2.5).all()
    summed = stressed.over(3)
    assert summed.mean("a") == pytest.approx(2.5 + 2 * fit.mean("a"), rel=0.02)
    low, high = summed.var_interval(0.9)
    assert low < summed.value_at_risk(0.9) < high


@given(st.integers(0, 10**6), st.booleans())
def test_net_and_ceded_add_up_in_every_outcome(seed, with_total):
    rng = np.random.default_rng(seed)
    rows = rng.normal(1, 3, (50, 2, 3))
    layers = [
        lb.Layer(rng.exponential(), rng.choice([0, 2, np.inf]), rng.choice([0, 0.4, 1]))
        for _ in range(3)
    ]
    cover = Cover({0: layers[0], 2: layers[1]}, layers[2] if with_total else None, False)
    net, ceded = cover.apply(rows), cover._replace(ceded=True).apply(rows)
    np.testing.assert_allclose(net + ceded, rows, atol=1e-12)

    def pays(layer, loss):
        return layer.share * np.minimum(np.maximum(loss - layer.attachment, 0), layer.limit)

    by_each = (pays(layers[0], rows[..., 0]) + pays(layers[1], rows[..., 2])).sum(axis=1)
    by_total = with_total * pays(layers[2], rows.sum(axis=(1, 2)) - by_each)
    np.testing.assert_allclose(ceded.sum(axis=(1, 2)), by_each + by_total, atol=1e-12)


@pytest.mark.slow
def test_a_fits_net_and_ceded_add_up_too(fit):
    layers = {"each": {"a": lb.Layer(1, 4, 0.8)}, "total": lb.Layer(6)}
    net, ceded = fit.net(**layers), fit.ceded(**layers)
    np.testing.assert_allclose(
        net.simulate(1000, 1) + ceded.simulate(1000, 1), fit.simulate(1000, 1)
    )
    assert net.mean() + ceded.mean() == pytest.approx(fit.mean(), rel=1e-9)
    assert net.layers["expected_recovery"].sum() == pytest.approx(ceded.mean(), rel=1e-9)
    assert net.value_at_risk(0.999) == pytest.approx(6)


def first_tail(margins, posterior):
    """By draw, cell a's chance of exceeding an amount and its mean excess, from SciPy's laws."""
    tail, (shape, scale) = margins.tails[0], (x[0] for x in margins.parameters(posterior))
    reached = 1 - posterior["bin_cdf"].values[..., 0, tail.first_bin - 1].ravel()
    u, largest = tail.threshold, margins.table.losses[:, 0].max()
    bend = u + (largest - u) * 100 ** posterior["tail_bend"].values.ravel()
    near, far_shape = stats.genpareto(shape, u, scale), np.minimum(shape, 0.4)
    far_scale = np.maximum(scale + shape * (bend - u), 1e-9)
    far = stats.genpareto(far_shape, bend, far_scale)

    def sf(x):
        return reached * near.sf(np.minimum(x, bend)) * far.sf(x)

    def stop_loss(x):
        low, high = np.minimum(x, bend), np.maximum(x, bend)
        below = sf(low) * (scale + shape * (low - u)) - sf(bend) * (scale + shape * (bend - u))
        beyond = sf(high) * (far_scale + far_shape * (high - bend)) / (1 - far_shape)
        return below / (1 - shape) + beyond

    return sf, lambda x: stop_loss(x).mean() if x < np.inf else 0


@pytest.mark.parametrize("layer", [lb.Layer(4, 6, 0.5), lb.Layer(500, 1000), lb.Layer(8)], ids=str)
def test_a_layer_on_a_pareto_cell_matches_its_closed_form(fit, layer):
    margins = fit._fitted.margins
    sf, stop_loss = first_tail(margins, margins.aligned(fit._posterior.dataset))
    expected = layer.share * (
        stop_loss(layer.attachment) - stop_loss(layer.attachment + layer.limit)
    )
    found = fit.ceded(each={"a": layer}).layers.loc["a"]
    # Only the part below the cell's 98th percentile, about 5, is simulated.
    simulated = ERRORS * np.sqrt(0.1 / 1e6) * (layer.attachment < 6)
    assert found["expected_recovery"] == pytest.approx(expected, rel=1e-6, abs=simulated)
    for name, amount in (
        ("reached", layer.attachment),
        ("exhausted", layer.attachment + layer.limit),
    ):
        chance = np.mean(sf(amount))
        assert found[name] == pytest.approx(chance, abs=ERRORS * np.sqrt(chance / 1e6) + 1e-6)


@pytest.mark.slow
def test_a_layer_with_no_limit_takes_an_infinite_mean_away():
    fit = fit_quietly(losses().iloc[:, :2], tail_prior=1.1, draws=50)
    for each in (fit, fit.given({"a": (3, None)})):
        assert np.isfinite(
            [
                each.net(each=lb.Layer(5)).mean(),
                each.ceded(total=lb.Layer(5, 9)).tail_value_at_risk(),
            ]
        ).all()
        assert (
            each.net(each=lb.Layer(5, 9)).mean() == each.ceded(total=lb.Layer(5)).mean() == np.inf
        )
    assert np.isfinite(fit.given({"a": (1, 3)}).mean("a"))


def test_the_reverse_stress_is_what_filtering_near_the_var_gives(fit):
    found, rows = fit.reverse_stress(0.99), fit.simulate(1_000_000, 1)
    near = rows[rows.sum(axis=1).between(*fit.value_at_risk([0.989, 0.991]))]
    assert (np.abs(found["mean"][:-1] - near.mean()) < ERRORS * np.sqrt(2) * near.sem()).all()
    assert found.loc["total", "mean"] == pytest.approx(fit.value_at_risk(0.99), rel=0.005)


@pytest.mark.slow
def test_a_chain_of_them_is_saved_reported_and_refitted(fit, tmp_path, capsys):
    chain = fit.given({"a": (3, None), "c": 0}).net(
        each={"a": lb.Layer(4, 5)}, total=lb.Layer(9, None, 0.5)
    )
    loaded = lb.load(chain.save(tmp_path / "chain.nc"))
    assert loaded.risk(0.9).equals(chain.risk(0.9))
    page = chain.report(tmp_path / "page.html", 0.9).read_text(encoding="utf-8")
    assert all(f">VaR {name}<" in page for name in ("base", "stressed", "net of cover"))
    assert chain.refit(order=list("dcba"), draws=20).layers.index.tolist() == ["a", "total"]
    options = ["--given", "a=3:", "--given", "c=0", "--each", "a=4,5", "--total", "9,inf,0.5"]
    with pytest.raises(SystemExit, match="0"):
        main(["show", str(fit.save(tmp_path / "fit.nc")), *options, "--level", "0.9", "--json"])
    shown = json.loads(capsys.readouterr().out)
    assert shown["value"] == chain.value_at_risk(0.9)
    assert shown["tables"]["condition"][-1]["probability"] == chain.condition_probability


@pytest.mark.slow
def test_a_far_condition_takes_more_draws_of_the_margins(fit):
    """Beyond 60, cell a follows its tail under each draw, weighted by its chance of that."""
    margins = fit._fitted.margins
    sf, _ = first_tail(margins, margins.draw_exactly(1, 200_000, np.random.default_rng(5)))
    stressed = fit.given({"a": (60, None)})
    conditional = stressed._predictive.conditional
    assert conditional.resampled is not None
    noise = ERRORS / np.sqrt(conditional.effective_draws)
    assert stressed.condition_probability == pytest.approx(np.mean(sf(60)), rel=noise)
    beyond = sf(stressed.value_at_risk(0.5, "a"))
    assert beyond.sum() / sf(60).sum() == pytest.approx(0.5, abs=0.15 * noise)


def test_a_tvar_that_one_outcome_decides_is_reported():
    losses, weights = np.random.default_rng(1).exponential(size=(40_000, 1)), np.ones(40_000)
    assert not list(weight_warnings(Outcomes(losses, weights), None, [0.99]))
    losses[7] = 1e5
    (message,) = weight_warnings(Outcomes(losses, weights), None, [0.99])
    assert "99% TVaR rests on a few draws" in message


def test_too_few_effective_draws_are_reported(fit):
    found = " ".join(fit.given({"a": (1e5, None)}).warnings)
    assert "0 of the 150 rows meet it" in found
    assert "Few of the posterior draws" in found
    assert fit.given({"a": (1, None)}).warnings == fit.warnings


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.given({"z": 1}), "given names 'z'"),
        (lambda fit: fit.given({"a": (5, 2)}), "range for 'a' is empty"),
        (lambda fit: fit.given({"a": "high"}), "condition on 'a' must be a number"),
        (lambda fit: fit.given({"b": (None, -1)}), "b <= -1 no chance: its losses run from 0"),
        (lambda fit: fit.given({"a": 0}).given({"a": (1, None)}), "a = 0 and a >= 1 cannot both"),
        (lambda fit: fit.net(each={"z": lb.Layer(1)}), "each names 'z'"),
        (lambda fit: fit.net(), "give a layer"),
        (lambda fit: lb.Layer(1, -2), "limit must be zero or more, got -2"),
        (lambda fit: lb.Layer(1, 2, 80), "share must be between 0 and 1, got 80"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
