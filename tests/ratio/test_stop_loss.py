"""A stop loss on a loss ratio."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import lossbayes as lb
from lossbayes._output.export import render_json

X = np.array([0.52, 0.61, 0.48, 0.77, 0.58, 0.66, 0.55, 0.93])
FIXTURES = Path(__file__).parents[1] / "fixtures"
LAYER = lb.Layer(0.8, 0.4, 0.9)
FIT = lb.fit_loss_ratio(X)
# Wide enough that a ratio is often negative.
WIDE = lb.fit_loss_ratio([-0.3, 0.9, 0.2, 1.4, 0.5, 0.1], families="normal")
quiet = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")


def student(x):
    return stats.t(x.size, x.mean(), x.std() * math.sqrt(1 + 1 / x.size))


def excess(x, d):
    """The closed form of E max(T - d, 0) for the normal family's predictive."""
    n, scale = x.size, x.std() * math.sqrt(1 + 1 / x.size)
    z = (d - x.mean()) / scale
    return scale * ((n + z**2) / (n - 1) * stats.t.pdf(z, n) - z * stats.t.sf(z, n))


def chain(fit, steps):
    for side, layer in steps:
        fit = getattr(fit, side)(total=layer)
    return fit


def by_hand(gross, steps):
    for side, layer in steps:
        paid = layer.share * np.clip(gross - layer.attachment, 0, layer.limit)
        gross = paid if side == "ceded" else gross - paid
    return gross


@quiet
@pytest.mark.parametrize("x", [X, WIDE.x])
def test_the_normal_family_matches_its_closed_form(x):
    fit, t = lb.fit_loss_ratio(x, families="normal"), student(x)
    net, ceded = fit.net(total=LAYER), fit.ceded(total=LAYER)
    recovery = 0.9 * (excess(x, 0.8) - excess(x, 1.2))
    expected = [0.8, 0.4, 0.9, recovery, t.sf(0.8), t.sf(1.2)]
    columns = ["attachment", "limit", "share", "expected_recovery", "reached", "exhausted"]
    assert net.layers.loc[1, columns].tolist() == pytest.approx(expected)
    assert ceded.mean() == pytest.approx(recovery, rel=1e-9)
    assert net.mean() == pytest.approx(x.mean() - recovery, rel=1e-9)
    assert fit.ceded(total=lb.Layer(0.8)).mean() == pytest.approx(excess(x, 0.8), rel=1e-9)
    for level in 0.1, 0.5, 0.95, 0.9999:
        var = t.ppf(level)
        paid = 0.9 * min(max(var - 0.8, 0), 0.4)
        beyond = 0.9 * (excess(x, min(max(var, 0.8), 1.2)) - excess(x, 1.2)) / (1 - level)
        assert ceded.value_at_risk(level) == pytest.approx(paid)
        assert net.value_at_risk(level) == pytest.approx(var - paid)
        assert ceded.tail_value_at_risk(level) == pytest.approx(paid + beyond)
        gross = var + excess(x, var) / (1 - level)
        assert net.tail_value_at_risk(level) == pytest.approx(gross - paid - beyond)


def test_the_lognormal_plug_in_matches_its_closed_form():
    mu, sigma = np.log(X).mean(), np.log(X).std()
    z = (mu - math.log(0.8)) / sigma
    call = math.exp(mu + sigma**2 / 2) * stats.norm.cdf(z + sigma) - 0.8 * stats.norm.cdf(z)
    means = FIT.ceded(total=lb.Layer(0.8)).summary(cap=math.inf)["mean"]
    assert means["lognormal plug-in"] == pytest.approx(call, rel=1e-9)
    assert means["lognormal predictive"] == means["average"] == math.inf


@quiet
def test_five_families_match_quadrature_of_the_density():
    fit = lb.fit_loss_ratio(X, families="all")
    steps = [("net", LAYER), ("ceded", lb.Layer(0.7, 0.5, 0.5))]
    result, gross = chain(fit, steps), fit.predictive()

    def beyond(start):
        # The second layer is exhausted at a gross ratio of 1.56.
        inside = integrate.quad(
            lambda y: by_hand(y, steps) * gross.pdf(y), start, 1.56, points=[0.8, 1.2]
        )
        return inside[0] + 0.25 * gross.sf(1.56)

    assert result.mean() == pytest.approx(beyond(0.7), rel=1e-7)
    assert result.tail_value_at_risk(0.95) == pytest.approx(beyond(gross.ppf(0.95)) / 0.05, 1e-7)
    assert result.layers.loc[2, "exhausted"] == pytest.approx(gross.sf(1.56))


tenths = st.integers(0, 15).map(lambda n: n / 10)
layers = st.builds(lb.Layer, tenths, tenths | st.none(), st.sampled_from([0, 0.3, 1, 1]))
chains = st.lists(st.tuples(st.sampled_from(["net", "net", "ceded"]), layers), max_size=3)
RANKS = (np.arange(20_000) + 0.5) / 20_000
GRID = student(WIDE.x).ppf(RANKS)


@quiet
@settings(max_examples=60, deadline=None, derandomize=True)
@given(chains, layers)
def test_any_chain_matches_a_grid_of_outcomes_and_adds_up(steps, layer):
    before = chain(WIDE, steps)
    net, ceded = before.net(total=layer), before.ceded(total=layer)
    assert net.mean() + ceded.mean() == pytest.approx(before.mean(), abs=1e-10)
    assert net.simulate(50, 1) + ceded.simulate(50, 1) == pytest.approx(before.simulate(50, 1))
    for result, side in (net, "net"), (ceded, "ceded"):
        capped = by_hand(np.minimum(GRID, 2), [*steps, (side, layer)])
        assert result.mean(cap=2) == pytest.approx(capped.mean(), abs=1e-4)
        assert result.tail_value_at_risk(0.1, 2) == pytest.approx(capped[2000:].mean(), abs=1e-6)
    subject, row = by_hand(GRID, steps), net.layers.iloc[-1]
    assert row["expected_recovery"] == pytest.approx(ceded.mean())
    assert row["reached"] == pytest.approx((subject > layer.attachment + 1e-9).mean(), abs=1e-4)
    if layer.limit:
        full = subject >= layer.attachment + layer.limit - 1e-9
        assert row["exhausted"] == pytest.approx(full.mean(), abs=1e-4)


def test_layers_that_meet_are_not_parted_by_rounding():
    first = FIT.ceded(total=lb.Layer(0.7, 0.3))
    assert first.net(total=lb.Layer(0.1, 0.2)).layers["exhausted"].tolist() == pytest.approx(
        [FIT.predictive().sf(1.0)] * 2
    )
    assert first.net(total=lb.Layer(0.3, 0.2)).layers.loc[2, "reached"] == 0


@pytest.mark.parametrize(
    ("layer", "infinite"),
    [
        (LAYER, [True, False]),
        (lb.Layer(0.8), [False, True]),
        (lb.Layer(0.8, share=0.5), [True, True]),
        (lb.Layer(0.8, share=0), [True, False]),
    ],
)
def test_the_infinite_mean_goes_with_the_tail_and_a_cap_limits_the_gross(layer, infinite):
    sides = FIT.net(total=layer), FIT.ceded(total=layer)
    assert [side.mean() == math.inf for side in sides] == infinite
    assert [side.tail_value_at_risk() == math.inf for side in sides] == infinite
    assert sum(side.mean(cap=1.1) for side in sides) == pytest.approx(FIT.mean(cap=1.1), 1e-10)
    columns = ["mean", "var", "tvar", "var_net", "tvar_net"]
    added = sum(side.summary()[columns] for side in sides)
    pd.testing.assert_frame_equal(added, FIT.summary()[columns], rtol=1e-9)
    capped = lb.fit_loss_ratio(X, cap=1.1).net(total=layer)
    assert capped.mean() == sides[0].mean(cap=1.1)
    assert capped.layers.loc[1, "expected_recovery"] == sides[1].mean(cap=1.1)


def test_a_cap_below_the_var_warns_only_where_it_changes_the_tvar():
    with pytest.warns(lb.RiskWarning, match="cap of 0.9 on the gross ratio"):
        assert FIT.ceded(total=LAYER).tail_value_at_risk(cap=0.9) == pytest.approx(0.09)
    assert FIT.net(total=lb.Layer(0.8)).risk(cap=0.9)["tvar"].tolist() == [0.8] * 3


@quiet
def test_outcomes_that_overflow_stay_in_their_layer():
    fit = lb.fit_loss_ratio([0.01, 0.5, 30], "reference", "lognormal")
    assert np.isinf(fit.simulate(200_000, 1)).any()
    assert fit.net(total=lb.Layer(0.8)).simulate(200_000, 1).max() == 0.8
    assert fit.ceded(total=lb.Layer(0.8)).simulate(200_000, 1).max() == math.inf
    assert fit.net(total=lb.Layer(0.8)).tail_value_at_risk(1 - 1e-9) == 0.8


def test_the_interval_is_that_of_each_draws_own_net_var():
    fit = lb.fit_loss_ratio(X, families="normal")
    draws = fit.posterior_predictive(20_000, random_seed=1)["posterior"]
    true = stats.norm.ppf(0.99, draws["mu"], draws["tau"] ** -0.5)
    low, high = fit.net(total=LAYER).var_interval(0.99, 0.8)
    outcomes = by_hand(true, [("net", LAYER)])
    # Four standard errors.
    assert [(outcomes < low).mean(), (outcomes > high).mean()] == pytest.approx(
        [0.1] * 2, abs=0.009
    )


def test_bad_arguments_are_named():
    for result in FIT, FIT.net(total=LAYER):
        for method in result.net, result.ceded:
            with pytest.raises(ValueError, match="give the layer as `total`"):
                method(LAYER)
            with pytest.raises(ValueError, match="needs a layer"):
                method()
            with pytest.raises(TypeError, match=r"total must be lb\.Layer"):
                method(total=(0.8, 0.4))
    with pytest.raises(ValueError, match="cap must be"):
        FIT.net(total=LAYER).mean(cap=0)


@pytest.mark.parametrize(
    ("scale", "cap", "layer", "message"),
    [
        (1, None, lb.Layer(80, 40), "0.8, not 80"),
        (1, None, lb.Layer(0.8, 40), "0.8, not 80"),
        (100, None, lb.Layer(0.8, 0.4), "80, not 0.8"),
        (100, None, lb.Layer(1e6), "money"),
        (1, 2, lb.Layer(2), "above the cap"),
    ],
)
def test_a_layer_in_other_units_gets_a_warning(scale, cap, layer, message):
    fit = lb.fit_loss_ratio(scale * X, cap=cap)
    with pytest.warns(lb.RiskWarning, match=message) as caught:
        net = fit.net(total=layer)
    assert caught[0].filename == __file__
    assert message in net.warnings[0]
    assert fit.net(total=lb.Layer(0.8 * scale, 2 * scale)).warnings == ()


@quiet
def test_the_check_of_units_is_not_misled_by_quiet_years_or_a_catastrophe():
    assert lb.fit_loss_ratio(X / 20).net(total=lb.Layer(0.8, 1)).warnings == ()
    assert "not 80" in lb.fit_loss_ratio([*X, 9]).net(total=lb.Layer(80)).warnings[-1]


def test_an_interval_that_ends_inside_a_full_layer_says_at_least():
    assert "at least 90%" in str(FIT.net(total=lb.Layer(1.0)))
    assert "at least 90%" not in str(FIT.net(total=lb.Layer(1.0, share=0.5)))


@quiet
def test_a_saved_chain_gives_the_same_figures(tmp_path):
    result = chain(lb.fit_loss_ratio(X, cap=3), [("ceded", lb.Layer(0.7)), ("net", LAYER)])
    for again in lb.load(result.save(tmp_path / "net.nc")), pickle.loads(pickle.dumps(result)):
        assert str(again) == str(result)
        assert again.mean() == result.mean()


@quiet
@pytest.mark.parametrize("name", ["loss-ratio", "ratio-own-family"])
def test_a_file_of_format_1_takes_a_layer(name, tmp_path):
    fit = lb.load(FIXTURES / f"{name}-format1.nc")
    layer = lb.Layer(fit.value_at_risk(0.9), 0.2)
    net, ceded = fit.net(total=layer), fit.ceded(total=layer)
    assert net.layers.loc[1, "reached"] == pytest.approx(0.1)
    assert net.mean(cap=5) + ceded.mean(cap=5) == pytest.approx(fit.mean(cap=5))
    assert net._provenance == fit._provenance
    assert str(lb.load(net.save(tmp_path / "net.nc"))) == str(net)


def test_a_family_of_your_own_needs_a_cap_only_where_its_tail_counts():
    fit = lb.load(FIXTURES / "ratio-own-family-format1.nc")
    paid = integrate.quad(fit.predictive().sf, 0.8, 1.2)[0]
    assert fit.ceded(total=LAYER).mean() == pytest.approx(0.9 * paid, rel=1e-5)
    unlimited = fit.ceded(total=lb.Layer(0.8))
    with pytest.warns(lb.RiskWarning, match="family of your own"):
        assert unlimited.mean() == unlimited.mean(cap=10 * fit.x.max())
    with pytest.warns(lb.RiskWarning, match="family of your own"):
        assert unlimited.layers.loc[1, "expected_recovery"] == unlimited.mean(10 * fit.x.max())


@pytest.mark.parametrize(("side", "name"), [("net", "net of cover"), ("ceded", "ceded")])
def test_the_output_sets_it_beside_gross_and_keeps_the_two_nets_apart(side, name, tmp_path):
    result, column = getattr(FIT, side)(total=LAYER), name.replace(" ", "_")
    document = json.loads(render_json(result._digest_at(0.99), result._provenance))
    assert document["headline"] == f"99% value at risk, {name}"
    assert document["value"] == result.value_at_risk()
    assert (document["interval"]["low"], document["interval"]["high"]) == result.var_interval()
    assert document["tables"]["layers"] == result.layers.reset_index().to_dict("records")
    gross, own = FIT.risk(0.99).iloc[0], result.risk(0.99).iloc[0]
    assert document["tables"]["comparison"] == [
        {"level": 0.99, "var_gross": gross["var"], f"var_{column}": own["var"]}
        | {"tvar_gross": gross["tvar"], f"tvar_{column}": own["tvar"]}
    ]
    assert document["tables"]["risk"][0]["var_net"] == own["var"] - own["mean"]
    assert {"layers", "comparison"} < {path.stem for path in result.to_csv(tmp_path, 0.99)}
    assert "var_less_mean" in str(result)


@pytest.mark.slow
def test_the_plot_and_report_show_both_sides(tmp_path):
    net = FIT.net(total=LAYER)
    axes = net.plot().axes[0]
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    gross = lines["gross"]
    assert gross[:, 1] == pytest.approx(FIT.predictive().sf(gross[:, 0]))
    x, chances = lines["net of cover"][lines["net of cover"][:, 1] > 1e-3].T
    knots = np.array([0, 0.8, 1.2, 10])
    before = np.interp(x, by_hand(knots, [("net", LAYER)]), knots)
    assert chances == pytest.approx(FIT.predictive().sf(before))
    band, (low, high) = axes.collections[0].get_paths()[0], net.var_interval()
    points = [(x, 0.01) for x in (low - 0.005, low + 0.005, high - 0.005, high + 0.005)]
    assert band.contains_points(points).tolist() == [False, True, True, False]
    page = net.report(tmp_path / "net.html").read_text(encoding="utf-8")
    assert ">VaR net of cover<" in page
    assert ">VaR less mean<" in page
    assert ">VaR net<" not in page
