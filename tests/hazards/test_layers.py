"""Layers on hazards, and the spreads of an event loss table through the command."""

import math

import numpy as np
import pytest
from scipy import stats

import lossbayes as lb
from tests.hazards.test_varying import YEAR, assert_calibrated
from tests.release.cases import command

pytestmark = pytest.mark.filterwarnings("error")
EACH, TOTAL = lb.Layer(6, 10, 0.8), lb.Layer(15, 12)


def test_the_reference_layer():
    ceded = lb.present_value(100, stats.lognorm(2), **YEAR).ceded(lb.Layer(500, 1000))
    assert ceded.mean() == pytest.approx(34.98283, rel=2e-7)
    assert ceded.value_at_risk(0.999) == pytest.approx(1104.5, rel=2e-4)
    assert ceded.value_at_risk(0.99) == 1000
    assert ceded.layers["exhausted"].item() == pytest.approx(
        -math.expm1(-100 * stats.lognorm.sf(1500, 2))
    )


def test_an_infinite_loss_passes_through_a_layer():
    assert lb.Layer(5).net(math.inf) == 5
    assert lb.Layer(5, 1).net(math.inf) == lb.Layer(5, share=0.5).net(math.inf) == math.inf
    assert lb.Layer(5, share=0).ceded(math.inf) == 0


def test_a_limit_makes_an_infinite_mean_finite():
    pv = lb.present_value(2, stats.genpareto(1), **YEAR)
    assert pv.net(lb.Layer(99)).mean() == pytest.approx(2 * math.log(100))
    assert pv.net(total=lb.Layer(9, 90)).mean() == math.inf
    ceded, totals = pv.ceded(total=lb.Layer(9, 90)), pv.simulate(400_000, 1)
    paid = np.clip(totals - 9, 0, 90)
    assert ceded.mean() == pytest.approx(paid.mean(), abs=4 * paid.std() / 630)
    assert ceded.allocation()["tvar"].sum() == pytest.approx(90)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "discount"), [(stats.lognorm(0.9, scale=4), 0.06), (7.0, 0)])
def test_layers_agree_with_simulation(first, discount):
    rng, size, rates = np.random.default_rng(3), 200_000, [0.5, 0.1]
    pv = lb.present_value(rates, [first, 19.0], discount, 4, names=["a", "b"])
    gross, left = np.zeros((2, size, 2))
    for k, loss in enumerate([first, 19.0]):
        outcome = np.repeat(np.arange(size), rng.poisson(rates[k] * 4, size))
        sizes = loss.ppf(rng.random(len(outcome))) if hasattr(loss, "rvs") else loss
        factors = (1 + discount) ** -(4 * rng.random(len(outcome)))
        gross[:, k] = np.bincount(outcome, sizes * factors, size)
        left[:, k] = np.bincount(outcome, (sizes - 0.8 * np.clip(sizes - 6, 0, 10)) * factors, size)

    def on_total(parts):
        total = parts.sum(axis=1, keepdims=True)
        return parts * np.clip(total - 15, 0, 12) / np.maximum(total, 1e-99)

    cases = [
        (pv.net(EACH), left),
        (pv.ceded({"B": EACH}), (gross - left) * [0, 1]),
        (pv.ceded(total=TOTAL), on_total(gross)),
        (pv.net(EACH, TOTAL), left - on_total(left)),
        (pv.ceded(EACH).ceded(total=TOTAL), on_total(gross - left)),
        (pv.ceded(EACH, TOTAL), gross - left + on_total(left)),
    ]
    for covered, parts in cases:
        totals = parts.sum(axis=1)
        assert_calibrated(covered, totals, np.array([0.8, 0.95, 0.995]))
        shares = covered.allocation(0.95)
        errors = 4 * parts.std(axis=0) / math.sqrt(size) + 2e-3 * totals.mean()
        assert np.all(np.abs(shares["mean"] - parts.mean(axis=0)) < errors)
        tvar = covered.tail_value_at_risk(0.95)
        assert tvar == pytest.approx(np.sort(totals)[-size // 20 :].mean(), rel=0.03)
        assert shares["tvar"].sum() == pytest.approx(tvar, rel=1e-3)
        assert covered.std() == pytest.approx(totals.std(), rel=0.03)
    assert cases[3][0].mean() + cases[5][0].mean() == pytest.approx(pv.mean(), rel=1e-4)
    layers = cases[3][0].layers
    assert layers["expected_recovery"].sum() == pytest.approx(cases[5][0].mean(), rel=1e-4)
    assert layers.loc["total", "reached"] == pytest.approx(
        np.mean(left.sum(axis=1) > 15 + 1e-9), abs=0.005
    )


@pytest.mark.parametrize("discount", [0, pytest.param(0.02, marks=pytest.mark.slow)])
def test_hazards_that_a_layer_makes_alike_get_equal_shares(discount):
    pv = lb.present_value([0.3, 0.3], [stats.uniform(10, 90), 8], discount, 1)
    shares = pv.net(lb.Layer(5), lb.Layer(1000, 1)).allocation(0.95)
    assert shares[["mean_share", "tvar_share"]].to_numpy() == pytest.approx(0.5, abs=1e-3)


def test_losses_that_are_often_all_but_zero_can_be_shared_out():
    pv = lb.present_value([0.1, 0.01], [20, 300], loss_sd=[48, 480], **YEAR)
    shares = pv.net(total=lb.Layer(1e6, 1)).allocation()
    assert shares["mean"].tolist() == pytest.approx([2, 3], rel=2e-3)


def test_bad_layers():
    pv = lb.present_value([1, 2], [3, 4], names=["a", "b"])
    with pytest.raises(ValueError, match="names 'c', which is not one of a, b"):
        pv.net({"c": EACH})
    with pytest.raises(ValueError, match="cannot follow one on the total"):
        pv.net(total=TOTAL).net(EACH)
    with pytest.raises(TypeError, match=r"must be lb\.Layer"):
        pv.ceded(total=5)
    assert pv.ceded(lb.Layer(9)).value_at_risk() == 0
    assert lb.present_value(1, stats.uniform()).ceded(lb.Layer(9)).risk().to_numpy().max() == 0


@pytest.mark.parametrize(
    ("text", "sd", "maximum"),
    [
        ("Rate,Loss,StdDevI,StdDevC,ExpValue\n0.1,100,30,20,400\n", 50, 400),
        ("rate,mean loss,cv\n0.1,100,0.5\n", 50, None),
        ("rate,loss,variance,max loss\n0.1,100,2500,\n", 50, None),
        ("rate,loss,sd\n0.1,100,0\n", 0, None),
        (
            "EventId,SummaryId,EventRate,MeanLoss,SDLoss,MaxLoss,FootprintExposure\n"
            "1,1,0.1,60,20,150,9000\n1,2,0.1,40,30,250,9000\n",
            50,
            400,
        ),
        (
            "EventId,SummaryId,SampleId,EventRate,Loss\n1,1,-1,0.1,100\n1,1,1,0.1,50\n"
            "1,1,3,0.1,100\n",
            50,
            None,
        ),
    ],
)
def test_the_command_uses_the_spread_and_says_so(text, sd, maximum, tmp_path):
    (path := tmp_path / "elt.csv").write_text(text)
    found = command("present-value", path, "--each", "20,100")
    pv = lb.present_value(0.1, 100, loss_sd=sd, loss_max=maximum).net(lb.Layer(20, 100))
    assert found["value"] == pytest.approx(pv.value_at_risk())
    assert any("as the spread of each loss" in note for note in found["notes"]) == bool(sd)
    assert found["settings"]["tolerance"] == (1e-4 if sd else 1e-6)


def test_an_impossible_spread_is_mended_with_a_warning(tmp_path):
    path = tmp_path / "elt.csv"
    path.write_text("event,rate,loss,sd,exposure\nA,0.1,10,2,40\nB,0.1,10,30,40\n")
    assert "first 'B'" in command("present-value", path)["warnings"][0]
    fixed = command("present-value", path, "--loss-sd", "none")
    assert fixed["value"] == pytest.approx(lb.present_value(0.2, 10).value_at_risk())
    assert not fixed["warnings"]


def test_a_layer_that_is_no_layer_is_named_by_its_hazard():
    result = lb.present_value([0.1, 0.2], [1, 2], names=["storm", "quake"])
    with pytest.raises(TypeError, match=r"each\['quake'\] must be lb.Layer"):
        result.net(each={"quake": 5})
