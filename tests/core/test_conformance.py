"""What every result promises, whatever its model."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import lossbayes as lb
from tests.core.results import MADE_FROM_OTHERS, MAKERS, result

pytestmark = [pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning"), pytest.mark.slow]
LEVELS = [0.5, 0.9, 0.99]
SIZE = 40_000


@pytest.fixture(params=MAKERS | MADE_FROM_OTHERS)
def kind(request):
    return request.param


@pytest.fixture
def fit(kind):
    return result(kind)


@cache
def layers(kind):
    """A layer on the total and, where there are parts, one on each of those."""
    fit = result(kind)
    low, high = fit.value_at_risk([0.6, 0.98])
    terms = {"total": lb.Layer(low, high - low, 0.8)}
    if len(fit.parts) > 1 and kind != "combined":
        each = {"events": 25, "hazards": 5, "scaled": 15}.get(kind) or fit.value_at_risk(
            0.9, fit.parts[0]
        )
        terms["each"] = lb.Layer(each, each)
    return terms


@cache
def side(kind, name):
    return result(kind) if name == "gross" else getattr(result(kind), name)(**layers(kind))


def test_sf_inverts_the_var(fit):
    for part in (None, fit.parts[-1]):
        var = fit.value_at_risk(LEVELS, part=part)
        tails = 1 - np.array(LEVELS)
        assert np.all(fit.sf(var * (1 + 1e-9), part=part) <= tails * 1.02)
        assert np.all(fit.sf(var * (1 - 1e-6), part=part) >= tails * 0.98)
        np.testing.assert_allclose(fit.cdf(var, part=part) + fit.sf(var, part=part), 1)
    assert fit.sf([-np.inf, np.inf]).tolist() == pytest.approx([1, 0])
    assert np.isnan(fit.cdf(np.nan))


@pytest.mark.parametrize("name", ["gross", "net", "ceded"])
def test_parts_add_to_the_total_and_follow_its_law(kind, name):
    fit = side(kind, name)
    parts, total = (fit.simulate(SIZE, 1, by_part=each) for each in (True, False))
    assert list(parts.columns) == fit.parts
    np.testing.assert_allclose(parts.sum(axis=1), total, atol=1e-9)
    at = np.quantile(total, 0.95) * (1 + 1e-9)
    assert fit.sf(at) == pytest.approx(np.mean(total > at), abs=5 * (0.05 / SIZE) ** 0.5)


def test_net_and_ceded_add_to_gross_in_every_outcome(kind):
    gross, net, ceded = (
        side(kind, name).simulate(2000, 1, by_part=True) for name in ("gross", "net", "ceded")
    )
    np.testing.assert_allclose(net + ceded, gross, atol=1e-9)
    assert 0 < ceded.to_numpy().sum() < gross.to_numpy().sum()


def test_the_layers_pay_what_is_ceded(kind, fit):
    net, ceded = side(kind, "net"), side(kind, "ceded")
    assert net.mean() + ceded.mean() == pytest.approx(fit.mean(), rel=0.005)
    table, paid = net.layers, ceded.simulate(SIZE, 2, by_part=False)
    assert np.all((table["exhausted"] <= table["reached"]) & (table["reached"] < 1))
    assert table["reached"].max() <= np.mean(paid > 0) + 0.015
    # A series' recovery is a share of its own volume.
    weights = [*fit.summary()["weight"], 1] if kind == "credibility" else 1
    assert np.sum(weights * table["expected_recovery"]) == pytest.approx(ceded.mean(), rel=0.02)


@pytest.mark.parametrize("name", ["gross", "net"])
def test_shares_add_up(kind, name):
    fit = side(kind, name)
    shares = fit.allocation(0.95).iloc[: len(fit.parts)]
    assert list(shares.index) == fit.parts
    assert shares["tvar"].sum() == pytest.approx(fit.tail_value_at_risk(0.95), rel=0.003)
    assert shares["mean"].sum() == pytest.approx(fit.mean(), rel=0.003)
    np.testing.assert_allclose(shares[["mean_share", "tvar_share"]].sum(), 1)


def test_the_tables_have_the_common_columns(fit):
    risk = fit.risk([0.9, 0.995])
    total = risk.xs("total", level="cell") if risk.index.nlevels > 1 else risk
    np.testing.assert_allclose(total["var"], fit.value_at_risk([0.9, 0.995]))
    np.testing.assert_allclose(total["tvar"], fit.tail_value_at_risk([0.9, 0.995]))
    np.testing.assert_allclose(total["mean"], fit.mean())
    for measure in ("var", "tvar"):
        assert np.all(
            (total[f"{measure}_mcse"] >= 0) & (total[f"{measure}_mcse"] < total[measure] / 5)
        )
    summary = fit.summary(0.995)
    assert np.all(summary["var"] <= summary["tvar"])
    assert np.all(summary["var"].to_numpy() > fit.summary(0.9)["var"].to_numpy())


def test_intervals_widen_with_their_probability(fit):
    for part in (None, fit.parts[0]):
        narrow, wide = (fit.var_interval(0.95, each, part=part) for each in (0.5, 0.95))
        assert wide[0] < narrow[0] < narrow[1] < wide[1]
        assert wide[0] < fit.value_at_risk(0.95, part=part) < wide[1]


@pytest.mark.parametrize("name", ["gross", "net"])
def test_saving_and_pickling_keep_the_figures(kind, name, tmp_path):
    fit = side(kind, name)
    copies = [lb.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))]
    for again in copies[: 2 if name == "gross" else 1]:
        assert (type(again), again.parts, again.warnings) == (type(fit), fit.parts, fit.warnings)
        assert again.value_at_risk(0.99) == fit.value_at_risk(0.99)
        assert again.tail_value_at_risk(0.9) == pytest.approx(fit.tail_value_at_risk(0.9), 1e-9)
        pd.testing.assert_frame_equal(*(x.simulate(9, 1, by_part=True) for x in (again, fit)))
    assert copies[0].var_interval(0.9) == fit.var_interval(0.9)


def test_the_common_plots_are_drawn_and_reported(kind, fit, tmp_path):
    has_past = kind not in ("hazards", "scaled", "combined")
    for name in ["exceedance", "allocation"] + ["history"] * has_past:
        assert fit.plot(name, 0.95).axes[0].has_data()
    page = side(kind, "net").report(tmp_path / "page.html", 0.95).read_text(encoding="utf-8")
    assert ("The past beside the forecast" in page) == has_past
    assert "net of cover" in page


def test_bad_requests_are_named(fit):
    with pytest.raises(ValueError, match="'no such part'"):
        fit.value_at_risk(0.99, part="no such part")
    with pytest.raises(ValueError, match="GB of memory"):
        fit.simulate(10**13)
    with pytest.raises(TypeError, match="'colour'"):
        fit.refit(colour="red")
    with pytest.raises(ValueError, match="has no layer"):
        _ = fit.layers
    first, second = (fit.simulate(5, np.random.RandomState(1), by_part=False) for _ in range(2))
    np.testing.assert_array_equal(first, second)
