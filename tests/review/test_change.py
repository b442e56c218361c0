"""The steps from one VaR to another add up, and each holds the change that it is named for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lossbayes as lb
from lossbayes._review.compare import past_rows
from tests.core import results
from tests.core.results import RATIOS, RUN, result
from tests.release.cases import command
from tests.release.records import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
LEVEL, NOISE = 0.995, "simulation noise"


def steps(old, new):
    changes = lb.explain_change(old, new, LEVEL, progressbar=False).summary()["change"]
    whole = new.value_at_risk(LEVEL) - old.value_at_risk(LEVEL)
    assert changes.sum() == pytest.approx(whole, abs=1e-9 * old.value_at_risk(LEVEL))
    assert changes.index[-1] == NOISE
    return changes


def assert_only(step, old, new):
    changes = steps(old, new)
    assert changes[changes != 0].index.tolist() == [step]


def revised(table, column):
    table = table.copy()
    table.loc[table[column].idxmax(), column] *= 1.3
    return table


def dated_log():
    rng = np.random.default_rng(1)
    days = pd.Timestamp("2019-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 2191, 150)), "D")
    return pd.DataFrame({"date": days, "loss": 10 + rng.lognormal(2, 0.7, 150)})


def up_to(log, end, **options):
    options = {"start": 2019, "draws": 256, "random_seed": 1} | options
    return lb.fit_events(log[log["date"] <= end], 10, end=end, **options)


def hazards(**changes):
    terms = {"counts": [9, 3], "years": 10, "losses": [2.5, 12], "horizon": 5}
    return lb.present_value(**terms | changes)


PANEL, LOG = results.panel(), results.log()
NEXT_YEAR = PANEL[PANEL["year"] == 2022].assign(year=2023, loss_ratio=[0.7, 0.9, 0.8, 1.3])
ONE_CHANGE = [
    ("ratio", "revised past data", {"data": [0.65, *RATIOS[1:]]}),
    ("ratio", "new data", {"data": [*RATIOS, 0.9]}),
    ("ratio", "new data", {"data": [*RATIOS[1:], 0.9]}),
    ("ratio", "revised past data", {"data": [*RATIOS[:3], *RATIOS[4:]]}),
    (
        "hazards",
        "new data",
        {"counts": [1, 9, 3], "losses": [7, 2.5, 12], "names": ["a", "storm", "quake"]},
    ),
    ("events", "setting: threshold", {"data": LOG[LOG["loss"] >= 14], "threshold": 14}),
    ("ratio", "setting: prior", {"prior": "flat"}),
    ("hazards", "revised past data", {"losses": [2.5, 15]}),
    ("hazards", "new data", {"counts": [10, 4], "years": 11}),
    ("hazards", "setting: prior", {"prior": (2, 5)}),
    ("events", "revised past data", {"data": revised(LOG, "loss")}),
    ("events", "new data", {"data": pd.concat([LOG, LOG[LOG["year"] == 2022].assign(year=2023)])}),
    ("events", "periods dropped", {"data": LOG[LOG["year"] > 2015]}),
    ("events", "exposure", {"exposure": {2015 + k: 1 + k / 10 for k in range(8)}}),
    ("events", "setting: inflation", {"inflation": 0.03}),
    ("events", "prior: dispersion", {"priors": {"dispersion": 0.3}}),
    ("credibility", "revised past data", {"data": revised(PANEL, "loss_ratio")}),
    ("credibility", "new data", {"data": pd.concat([PANEL, NEXT_YEAR])}),
    ("credibility", "exposure", {"next_volume": {f"line {i}": 100 for i in range(4)}}),
    ("vine", "revised past data", {"data": revised(results.table(), "fire")}),
    ("vine", "new data", {"data": pd.concat([results.table(), results.table()[:3] * 2])}),
    ("vine", "setting: cap", {"cap": 6}),
    ("combined", "dependence", {"correlation": 0.6}),
]


@pytest.mark.parametrize(
    ("kind", "step", "changes"),
    [
        pytest.param(*c, marks=[pytest.mark.slow] * (c[0] not in ("ratio", "hazards")))
        for c in ONE_CHANGE
    ],
    ids=[f"{kind}-{step}" for kind, step, _ in ONE_CHANGE],
)
def test_where_one_thing_differs_its_step_holds_the_whole_change(kind, step, changes):
    assert_only(step, result(kind), result(kind).refit(**changes))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vine", "events", "credibility", "pymc", "combined"])
def test_two_seeds_give_only_noise_and_a_layer_only_cover(kind):
    fit = result(kind)
    changes = steps(fit, fit.refit(random_seed=7))
    assert changes.index.tolist() == [NOISE] and changes[NOISE] != 0
    layer = lb.Layer(fit.value_at_risk(0.9), share=0.5)
    assert_only("cover", fit, fit.net(total=layer))


def test_a_premium_is_exposure_and_a_treaty_is_cover():
    fit = result("ratio")
    assert_only("exposure: scale", fit.scaled(100), fit.scaled(120))
    treaty = lb.Layer(5, 5, reinstatements=1, reinstatement_rates=0)
    assert_only("cover", hazards(), hazards().net(each=treaty))


def test_each_step_is_the_fit_that_lies_between_the_two():
    def fit(x, prior="jeffreys", premium=100):
        return lb.fit_loss_ratio(x, prior).scaled(premium)

    past = [0.65, *RATIOS[1:]]
    layer, x = lb.Layer(90, 20), [*past, 0.9]
    path = [fit(RATIOS), fit(past), fit(x), fit(x, "flat"), fit(x, "flat", 120)]
    path.append(path[-1].net(total=layer))
    changes = steps(path[0], path[-1])
    names = ["revised past data", "new data", "setting: prior", "exposure: scale", "cover", NOISE]
    assert changes.index.tolist() == names
    assert changes[:-1].tolist() == pytest.approx(np.diff([x.value_at_risk(LEVEL) for x in path]))


@pytest.mark.slow
def test_saved_fits_of_two_quarter_ends_split_revisions_from_new_losses(tmp_path):
    log, volumes = dated_log(), {2019 + k: 1 + k / 20 for k in range(6)}
    later = revised(log[log["date"] < "2023"], "loss")
    later = pd.concat([later, log[log["date"] >= "2023"]])
    early = {year: volumes[year] for year in range(2019, 2024)}
    old = up_to(log, "2023-09-30", exposure=early)
    new = up_to(later, "2024-03-31", exposure=volumes, random_seed=2)
    between = [
        up_to(later, "2023-09-30", exposure=early),
        up_to(later, "2024-03-31", exposure=volumes, next_exposure=early[2023]),
        up_to(later, "2024-03-31", exposure=volumes),
    ]
    changes = steps(*(lb.load(x.save(tmp_path / f"{k}.nc")) for k, x in enumerate((old, new))))
    assert changes.index.tolist() == ["revised past data", "new data", "exposure", NOISE]
    expected = np.diff([fit.value_at_risk(LEVEL) for fit in (old, *between, new)])
    assert changes.tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_a_total_takes_its_parts_in_turn_and_then_their_dependence():
    def total(x=RATIOS, correlation=0.2, **more):
        parts = {"motor": lb.fit_loss_ratio(x).scaled(40), "storm": hazards(horizon=1, discount=0)}
        return lb.combine(parts | more, correlation=correlation, random_seed=1)

    path = [total(), total([*RATIOS, 1.1]), total([*RATIOS, 1.1], 0.5)]
    changes = steps(path[0], path[-1])
    assert changes.index.tolist() == ["motor: new data", "dependence", NOISE]
    assert changes[:-1].tolist() == pytest.approx(np.diff([x.value_at_risk(LEVEL) for x in path]))
    assert_only("parts added or removed", path[0], total(fire=hazards(horizon=1, discount=0)))


@pytest.mark.slow
def test_two_seeds_of_a_prior_on_the_correlation_are_noise():
    parts = {"motor": result("ratio").scaled(40), "storm": hazards(horizon=1, discount=0)}
    one, other = (lb.combine(parts, correlation=pm.Beta.dist(2, 5), random_seed=k) for k in (1, 2))
    assert steps(one, other).index.tolist() == [NOISE]


@pytest.mark.slow
def test_a_fit_from_an_earlier_release_is_one_step():
    old = lb.load(FIXTURES / "events-format2.nc")
    timing = {"horizon": old._predictive.horizon, "discount": old._predictive.discount}
    new = lb.fit_events(LOG, 10, draws=256, random_seed=1, **timing)
    explanation = lb.explain_change(old, new, LEVEL, progressbar=False)
    assert explanation.summary().index[0] == "changes that cannot be split"
    assert "saved by release 0.2 does not hold its table" in explanation.findings[-1]


@pytest.mark.slow
def test_a_new_cell_of_a_vine_is_a_setting():
    table = results.table()
    new = lb.fit_vine(
        table.assign(storm=table["fire"][::-1].to_numpy()), draws=400, tune=150, **RUN
    )
    assert_only("setting: columns", result("vine"), new)


def test_unnamed_hazards_and_tied_ratios_are_matched_by_their_values():
    old, new = (
        lb.present_value([0.2, 0.01], [2.5, 45]),
        lb.present_value([0.5, 0.2, 0.01], [1, 2.5, 45]),
    )
    assert_only("new data", old, new)
    x = [0.9, 0.6, 0.7, 0.6, 0.7, 0.65]
    assert_only("new data", lb.fit_loss_ratio(x), lb.fit_loss_ratio([*x[1:], 0.8]))


@pytest.mark.slow
def test_a_step_that_cannot_stand_alone_joins_the_next():
    old = lb.fit_events(LOG, 10, amount="loss", draws=256, random_seed=1)
    new = old.refit(data=revised(LOG, "loss").rename(columns={"loss": "paid"}), amount="paid")
    assert_only("revised past data, setting: amount", old, new)


@pytest.mark.slow
def test_a_real_change_is_never_called_noise(tmp_path):
    log = LOG.assign(event=np.arange(len(LOG)))
    ties = (
        log.sort_values(["year", "cell"]).groupby(["year", "cell"]).cumcount() + 100 * log["year"]
    )
    old = lb.fit_events(log, 10, event="event", draws=256, random_seed=1)
    assert_only("revised past data", old, old.refit(data=log.assign(event=ties)))
    own = result("credibility").refit(priors={"nu": pm.Gamma.dist(20, 2)}, draws=50, tune=20)
    other = own.refit(next_volume={f"line {i}": 100 for i in range(4)})
    loaded = (lb.load(x.save(tmp_path / f"{k}.nc")) for k, x in enumerate((own, other)))
    assert_only("changes that cannot be split", *loaded)


@pytest.mark.slow
def test_a_total_from_an_earlier_release_is_no_change_from_itself():
    total = lb.load(FIXTURES / "company-format3.nc")
    total._record(replace(total._provenance, versions={"lossbayes": "0.1.0"}))
    assert steps(total, total).to_dict() == {NOISE: 0}


def test_other_kinds_and_bases_are_refused_by_name():
    ratio = result("ratio")
    for old, new, message in [
        (ratio, hazards(), "the fit of one loss ratio, but the new one is a present value"),
        (ratio, ratio.scaled(9), "is a ratio .* but the new one is an amount"),
        (hazards(), hazards(horizon=1), "over 5 years.* over one year"),
        (hazards(), hazards(discount=0.03), "discounted at 4%.* discounted at 3%"),
    ]:
        with pytest.raises(ValueError, match=message):
            lb.explain_change(old, new)
    with pytest.raises(TypeError, match="new must be the result of one model"):
        lb.explain_change(ratio, "fit.nc")


@given(st.integers(0, 3), st.integers(0, 3), st.integers(4, 8), st.booleans())
def test_rows_are_aligned_through_drops_additions_and_a_revision(dropped, added, place, reverse):
    old = np.arange(10.0)
    past = np.where(old == place, -1, old)
    new = np.r_[past[dropped:], 20 + np.arange(added)]
    order = np.s_[:: -1 if reverse else 1]
    assert np.array_equal(past_rows(old[order], new[order]), past[order])


def test_the_command_explains_saved_fits_and_the_result_is_saved(tmp_path):
    old, new = lb.fit_loss_ratio(RATIOS), lb.fit_loss_ratio([*RATIOS, 0.9])
    files = [str(fit.save(tmp_path / f"{k}.nc")) for k, fit in enumerate((old, new))]
    out = tmp_path / "change.nc"
    printed = command("explain-change", *files, "--level", "0.995", "--out", out)
    assert printed["value"] == pytest.approx(new.value_at_risk(LEVEL) - old.value_at_risk(LEVEL))
    assert [row["step"] for row in printed["tables"]["steps"]] == ["new data", NOISE]
    assert str(lb.load(out)) == str(lb.explain_change(old, new, LEVEL, progressbar=False))
