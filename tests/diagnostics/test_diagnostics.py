import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from lossbayes.diagnostics import _arviz, _mixing
from lossbayes.diagnostics._convergence import convergence_warnings
from lossbayes.diagnostics._geweke import geweke, nif, nif_ceiling
from lossbayes.diagnostics._summary import summary

pytestmark = pytest.mark.filterwarnings("error")
SAMPLE = ("chain", "draw")


@pytest.fixture(scope="module")
def az():
    return _arviz.import_arviz()


def ar1(phi, shape=(4, 1000), seed=0):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=shape), axis=1)


def idata(stats=None, coords=None, **variables):
    def dataset(arrays, coords=None):
        dims = (*SAMPLE, "pair", "bin")
        return xr.Dataset({k: (dims[: v.ndim], v) for k, v in arrays.items()}, coords)

    groups = {"posterior": dataset(variables, coords)}
    return _arviz.make_idata(groups | ({"sample_stats": dataset(stats)} if stats else {}))


def nif_by_hand(x, lags):
    x = x - x.mean()
    terms = [(1 - lag / (lags + 1)) * x[lag:] @ x[:-lag] / (x @ x) for lag in range(1, lags + 1)]
    return np.sqrt(1 + 2 * sum(terms))


@settings(max_examples=60)
@given(
    phi=st.floats(-0.9, 1),
    chains=st.integers(2, 4),
    draws=st.integers(6, 300),
    ties=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_mixing_statistics_are_arvizs(az, phi, chains, draws, ties, seed):
    x = ar1(phi, (chains, draws, 2), seed)
    x = np.round(2 * x) if ties else x
    data = xr.Dataset({"x": ((*SAMPLE, "k"), x)})
    with np.errstate(all="ignore"):
        theirs = [az.rhat(data), az.ess(data, method="bulk"), az.mcse(data, method="mean")]
    for ours, expected in zip(
        (_mixing.rhat, _mixing.ess_bulk, _mixing.mcse_mean), theirs, strict=True
    ):
        np.testing.assert_allclose(ours(x), expected["x"], rtol=1e-9)


def test_tail_ess_is_arvizs(az):
    x = ar1(0.7, (4, 500, 3))
    expected = az.ess(xr.Dataset({"x": ((*SAMPLE, "k"), x)}), method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(_mixing.ess_tail(x), expected["x"], rtol=1e-9)


@pytest.mark.parametrize(("draws", "lags"), [(999, 9), (1000, 10), (27_000, 30), (30_000, 31)])
def test_nif_follows_its_definition(draws, lags):
    x = ar1(0.6, (1, draws))[0]
    assert nif(x) == pytest.approx(nif_by_hand(x, lags), rel=1e-10)
    assert nif_ceiling(draws) == np.sqrt(lags + 1)


def test_geweke_follows_its_definition(az):
    x = ar1(0.6, (1, 2000))[0]
    head, tail = x[:200], x[1000:]
    shift = head.mean() - tail.mean()
    variance = sum(
        nif_by_hand(p, n) ** 2 * p.var(ddof=1) / len(p) for p, n in [(head, 5), (tail, 10)]
    )
    errors = [az.mcse(xr.Dataset({"x": (SAMPLE, p[None])}))["x"].item() for p in (head, tail)]
    assert geweke(x) == pytest.approx((shift / np.sqrt(variance), shift / np.hypot(*errors)))


def test_geweke_is_standard_normal_when_stationary_and_sees_drift():
    phi, count = 0.2, 2000
    x = ar1(phi, (2, 2000, count))
    cd, z = geweke(x)
    # The early part's five lags see only this much of its autocorrelation, so CD runs high.
    seen = 1 + 2 * sum((1 - lag / 6) * phi**lag for lag in range(1, 6))
    expected = [np.sqrt((1 + phi) / (1 - phi) / seen), 1]
    assert [cd.std(), z.std()] == pytest.approx(expected, abs=4 / np.sqrt(2 * count))
    assert (geweke(x + np.linspace(1, 0, 2000)[:, None]).z > 1.96).mean() > 0.99


def test_nif_and_geweke_take_arviz_data():
    x = ar1(0.5, (2, 400, 2))
    data = idata(rho=x, coords={"pair": ["a, b", "b, c"]})
    assert nif(data)["rho[b, c]"] == pytest.approx(nif(x[..., 1]))
    assert tuple(geweke(data).loc["rho[a, b]"]) == pytest.approx(geweke(x[..., 0]))


def test_summary_rows_and_columns():
    x = ar1(0.3, (4, 500, 2, 3)) + 5
    data = idata(cdf=x, nu=x[..., 0, 0], coords={"pair": ["火災", "b"]})
    table = summary(data, truth={"nu": 4, "cdf": [0, 5, 5], "cdf[b, 2]": 10})
    assert " ".join(table) == (
        "mean sd mcse lower upper cd geweke_z nif nif_near_ceiling acceptance "
        "divergence_ratio r_hat ess_bulk ess_tail"
    )
    draws = x[:, :, 1, 2]
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    assert list(table.loc["cdf[b, 2]", ["mean", "sd", "lower", "upper"]]) == pytest.approx(expected)
    assert table.divergence_ratio["cdf[b, 2]"] == pytest.approx(1 - draws.mean() / 10)
    assert np.isnan(table.divergence_ratio["cdf[火災, 0]"])
    assert list(summary(data, "~cdf").index) == list(summary(data, ["nu"]).index) == ["nu"]
    assert "divergence_ratio" not in summary(data)


def test_labelled_truth_is_matched_by_label():
    data = idata(rho=ar1(0, (2, 500, 2)) * 1e-6 + [1, 2], coords={"pair": ["a", "b"]})
    table = summary(data, truth={"rho": pd.Series({"b": 2.0, "a": 1.0})})
    assert (table.divergence_ratio < 1e-5).all()


def test_dimensions_may_come_in_any_order():
    data = _arviz.groups_of(idata(rho=ar1(0.5, (3, 100, 2))))["posterior"]
    pd.testing.assert_frame_equal(summary(data.transpose("draw", "pair", "chain")), summary(data))


def test_acceptance_rates_come_from_the_right_place():
    x, flat = ar1(0, (2, 200, 2)), np.ones((2, 200))
    variables = {"rho": x, "nu": x[..., 0], "k": (x[..., 0] > 0).astype(int)}

    def rates(stats, **options):
        return summary(idata(stats, **variables), **options).acceptance.fillna(-1).tolist()

    assert rates({"accept_rho": flat * 0.25}) == [0.25, 0.25, -1, -1]
    assert rates({"accept_rho": flat * 0.25}, acceptance={"rho[1]": 0.5, "nu": 1}) == [
        0.25,
        0.5,
        1,
        -1,
    ]
    assert rates({"acceptance_rate": flat * 0.75, "accepted": flat / 2}) == [0.75, 0.75, 0.75, 0.5]
    assert rates({"accepted": x > 0}) == [-1] * 4


def test_padding_and_switched_off_parameters_raise_no_alarm():
    rng = np.random.default_rng(2)
    x = ar1(0, (4, 1000, 4)) + 3
    x[..., 0] = 1 + np.finfo(float).eps * np.arange(4)[:, None]
    x[..., 1] = np.nan
    x[..., 2][rng.random((4, 1000)) < 0.95] = np.nan
    assert convergence_warnings(idata(x=x)) == []
    table = summary(idata(x=x))
    assert table.loc["x[0]", ["sd", "mcse"]].tolist() == [0, 0]
    assert table.loc[["x[0]", "x[1]"], ["cd", "nif", "r_hat", "ess_bulk"]].isna().all(axis=None)
    on = x[..., 2][~np.isnan(x[..., 2])]
    assert table.loc["x[2]", ["mean", "sd"]].tolist() == pytest.approx([on.mean(), on.std(ddof=1)])
    assert table.mcse["x[2]"] == pytest.approx(on.std() / np.sqrt(on.size), rel=0.15)


def test_chains_stuck_at_different_values_raise_the_alarm():
    data = idata(fine=ar1(0), stuck=np.array([[0.1], [0.1], [0.3], [0.3]]) * np.ones(1000))
    row = summary(data).loc["stuck"]
    assert row.r_hat == np.inf
    assert row.nif_near_ceiling
    assert "disagree about stuck (they are stuck" in convergence_warnings(data)[0]
    assert convergence_warnings(data, "fine") == []


def test_nif_is_flagged_only_near_its_ceiling():
    table = summary(idata(slow=ar1(0.995), fair=ar1(0.7)))
    assert table.nif_near_ceiling.tolist() == [True, False]


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        (
            {"x": ar1(0, (4, 1000, 3)) + np.outer(range(4), [0.3, 1, 0])[:, None]},
            "about x[1] (R-hat",
        ),
        ({"x": ar1(0.95)}, "under 400 for x"),
        ({"x": ar1(0, (1, 1000))}, "only one chain"),
        ({"x": ar1(0, (4, 3))}, "Too few draws"),
        ({"x": ar1(0, (4, 1))}, "Too few draws"),
        ({"x": np.ones((4, 500))}, "no parameter ever moved"),
        ({"x": np.where(ar1(0) > 3, np.inf, ar1(0))}, "infinite for x"),
        ({"x": ar1(0), "stats": {"diverging": np.eye(4, 1000, dtype=bool)}}, "4 of 4,000 steps"),
        (
            {"x": ar1(0), "nu": np.ones((4, 1000)), "stats": {"accept_nu": np.zeros((4, 1000))}},
            "every proposal for nu was rejected",
        ),
    ],
)
def test_each_trouble_is_put_in_words(variables, words):
    data = idata(**variables)
    assert any(words in message for message in convergence_warnings(data))
    assert len(summary(data)) > 0


def test_bad_arguments_are_named():
    data = idata(rho=ar1(0, (2, 50, 2)))
    with pytest.raises(ValueError, match="no variable 'rh'; it has rho"):
        summary(data, "rh")
    with pytest.raises(ValueError, match=r"truth\['rho\[7\]'\] names no variable or row"):
        summary(data, truth={"rho[7]": 1})
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        summary(data, truth={"rho": [1, 2, 3]})
    with pytest.raises(ValueError, match="no posterior group"):
        summary({"prior": xr.Dataset()})
    with pytest.raises(TypeError, match="expected ArviZ data"):
        summary([1, 2])
    with pytest.raises(ValueError, match="first and last"):
        geweke(np.ones(100), first=0.6)
