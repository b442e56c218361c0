"""Each column is used, shown to be harmless, or questioned."""

import numpy as np
import pandas as pd
import pytest

import lossbayes as lb
from lossbayes._cli.cells import loss_cells
from lossbayes.data._columns.hazards import choose_hazard_columns
from lossbayes.data._columns.ratios import split_series
from lossbayes.data._credibility_columns import read_records
from lossbayes.data._events.log import read_log
from lossbayes.data._events.sums import sum_log

END = pd.Timestamp("2023-12-31")


def claims(seed=0, size=120):
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2016-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 2922, size)), "D")
    line = rng.choice(["hull", "cargo"], size)
    log = pd.DataFrame({"date": days, "line": line, "loss": rng.lognormal(9, 1.2, size).round()})
    # A tiny loss in each line spares the slow search for a threshold.
    log.loc[log.groupby("line")["loss"].idxmin(), "loss"] = 30
    return log


def periods(seed=0, size=48):
    rng = np.random.default_rng(seed)
    losses = rng.lognormal([8, 9, 8.5], 1, (size, 3)).round(2)
    table = pd.DataFrame(losses, columns=["hull", "cargo", "crew"])
    return table.assign(date=pd.date_range("2020-01-01", periods=size, freq="MS"))


def panel(seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"firm": np.repeat(list("abcde"), 8), "year": list(range(2016, 2024)) * 5})
    ratios = rng.lognormal(-0.4, 0.2, 40).round(3)
    return table.assign(loss_ratio=ratios, premium=rng.lognormal(9, 1, 40).round())


def hazards(seed=0):
    rng = np.random.default_rng(seed)
    table = {"hazard": [f"peril {k}" for k in range(24)], "rate": rng.uniform(0.01, 0.3, 24)}
    return pd.DataFrame(table | {"loss": rng.lognormal(10, 1, 24).round()})


def snapshots(log, rng):
    """Each claim at each year's end since it arose, moving towards its final amount."""
    rows = []
    for year in range(2016, 2024):
        known = log[log["date"].dt.year <= year]
        share = np.exp(rng.normal(-0.1, 0.1, len(known)) * np.sqrt(2023 - year))
        rows.append(known.assign(loss=(known["loss"] * share).round(), at=END.replace(year=year)))
    return pd.concat(rows).sample(frac=1, random_state=1).reset_index(drop=True)


# What each model takes from a table, and its warnings.
def _events(table):
    log = read_log(table)
    return (log.names, log.amounts.tolist(), log.exposures.tolist()), log.warnings


def _sums(table):
    sums = sum_log(table)
    return sums.table.to_dict("list"), sums.warnings


def _vine(table):
    table, choice = loss_cells(table, None, {})
    return table[choice.used].to_dict("list"), table.attrs.get("warnings", [])


def _ratio(table):
    found = split_series(table)
    return {key: series.tolist() for key, series in found.series.items()}, found.warnings


def _credibility(table):
    found = read_records(table, *[None] * 7)
    return (found.keys, found.ratios.tolist(), found.volume_name), found.warnings


def _hazards(table):
    found = choose_hazard_columns(table)
    return [found.arguments[key].tolist() for key in ("rates", "losses")], found.warnings


READERS = {
    "events": (_events, claims),
    "events in one cell": (_events, lambda seed: claims(seed).drop(columns="line")),
    "sums": (_sums, claims),
    "vine": (_vine, periods),
    "vine from a log": (_vine, claims),
    "ratios": (_ratio, panel),
    "credibility": (_credibility, panel),
    "credibility side by side": (_credibility, lambda seed: periods(seed).set_index("date") / 1e4),
    "hazards": (_hazards, hazards),
}


def extra_columns(table, rng):
    """Yield ordinary further columns, each with some names that it may have."""
    size, numbers = len(table), table.select_dtypes(float)
    loss = numbers.iloc[:, -1].to_numpy()
    dates = table["date"] if "date" in table else pd.Series(pd.date_range("2016", END, size))
    yield ["Claim no", "Akte", "Sinistre"], 70_001 + np.arange(size)
    yield ["ref", "Vorgang"], rng.choice(np.arange(100_000, 999_999), size, replace=False)
    yield ["File", "dossier"], [f"K-{k:04}" for k in rng.permutation(size)]
    late = np.arange(size) + rng.normal(0, size / 10, size) > 0.8 * size
    yield ["Status", "Claim state"], np.where(late, "Open", "Closed")
    yield ["Tila"], np.where(late, "avoin", "suljettu")
    yield ["is_open", "Merker"], late.astype(int)
    yield (
        ["Policy limit", "Haftung"],
        rng.choice([1, 2, 5], size) * 10 ** np.ceil(np.log10(loss.max())),
    )
    yield ["Deductible", "Franchise"], rng.choice([250.0, 500, 1000], size)
    yield ["Paid", "Bezahlt"], loss * np.minimum(rng.uniform(0.3, 1.3, size), 1)
    yield ["Subtotal", "Marine"], numbers.iloc[:, :2].sum(axis=1).to_numpy()
    yield ["Running total", "Kertymä"], loss.cumsum()
    yield ["Sum insured", "Valeur"], rng.uniform(100, 300, size) * loss.max()
    yield ["Week"], dates.dt.strftime("%G-W%V").to_numpy()
    later = dates.to_numpy() + pd.to_timedelta(rng.integers(0, 30, size), "D")
    yield ["Reported", "Entered on", "Erfasst"], later
    yield ["Valued as of", "Extract"], END
    yield ["Notes", "Bemerkung"], rng.choice(["see file", "checked", None, None], size)
    yield ["Handler"], rng.choice(["Ito", "Meyer", "Diaz"], size)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("seed", range(3))
def test_a_further_column_changes_nothing_or_is_named(reader, seed):
    read, make = READERS[reader]
    table, rng = make(seed), np.random.default_rng(seed)
    clean, warnings = read(table)
    assert not warnings
    silent = []
    for names, values in extra_columns(table, rng):
        name, wider = names[seed % len(names)], table.copy()
        wider.insert(int(rng.integers(table.shape[1] + 1)), name, values)
        try:
            found, warnings = read(wider)
        except ValueError as error:
            found, warnings = None, [str(error)]
        if found != clean and not any(name in warning for warning in warnings):
            silent.append(name)
    assert silent == []


@pytest.mark.parametrize(
    ("headers", "sure"),
    [
        (["Date of loss", "Line", "Incurred", "Claim", "Evaluation date"], True),
        (["Vahinkopäivä", "Laji", "Korvaus", "Tunnus", "Raportti"], False),
    ],
)
@pytest.mark.parametrize("identifier", ["text", "number", None])
def test_only_the_latest_valuation_counts(headers, sure, identifier):
    log = claims().drop_duplicates("date")
    log["id"] = [f"M{k}" for k in log.index] if identifier == "text" else 40_000 + 7 * log.index
    run = snapshots(log, np.random.default_rng(0)).set_axis(headers, axis=1)
    run = run if identifier else run.drop(columns=headers[3])
    found = read_log(run, pool=True)
    assert sorted(found.amounts) == sorted(log["loss"])
    assert [headers[4] in warning for warning in found.warnings] == ([] if sure else [True])
    assert not read_log(run, pool=True, valued=headers[4]).warnings
    assert sum_log(run, cell=headers[1]).table.sum().sum() == log["loss"].sum()
    assert sum_log(run, cell=headers[1], valued=False).table.sum().sum() == run[headers[2]].sum()


def test_valuations_by_cover_by_age_and_in_tables_of_periods():
    log = claims(size=60).assign(claim=lambda t: [f"M{k}" for k in t.index])
    both = pd.concat(
        [log.assign(line="hull"), log.assign(line="crew", loss=log["loss"][::-1].values)]
    )
    run = snapshots(both, np.random.default_rng(0))
    run["age"] = 12 * (run["at"].dt.year - run["date"].dt.year + 1)
    found = read_log(run.drop(columns="at"))
    assert sorted(found.amounts) == sorted(both["loss"]) and found.events.max() == 59
    yearly = run.groupby([run["date"].dt.year.rename("year"), "at", "line"])["loss"].sum()
    assert "again for each 'at'" in _vine(yearly.unstack().reset_index())[1][0]


def test_valuations_or_bases_are_not_taken_for_series():
    table = panel()
    net = table.assign(basis="net", loss_ratio=table["loss_ratio"] * 0.95)
    later = table.assign(basis="2024-12-31", loss_ratio=table["loss_ratio"] * 1.02)
    for first, second in (("gross", net), ("2023-12-31", later)):
        both = pd.concat([table.assign(basis=first), second], ignore_index=True)
        for read in (_ratio, _credibility):
            assert "for each 'basis'" in read(both)[1][0]


def test_months_within_years_and_the_names_of_days_raise_no_doubt():
    table = periods().drop(columns="date").mul(1.5 ** np.arange(48), axis=0) ** 0.2
    dates = periods()["date"]
    for finer in ({"month": dates.dt.month}, {"date": dates}):
        assert not any("again" in w for w in _vine(table.assign(year=dates.dt.year, **finer))[1])
    log = claims(size=400)
    named = log.assign(key=log["date"].dt.strftime("%y%j"), week=log["date"].dt.strftime("%G-W%V"))
    assert _events(named) == _events(log)


def test_payments_on_a_claim_are_added():
    rng, log = np.random.default_rng(0), claims().drop(columns="line")
    log["claim_no"] = log.index + 1
    payments = log.loc[log.index.repeat(3)].reset_index(drop=True)
    payments["loss"] *= rng.dirichlet([1, 1, 1], len(log)).ravel()
    payments["on"] = payments["date"] + pd.to_timedelta(rng.integers(0, 20, len(payments)), "D")
    assert read_log(payments).amounts == pytest.approx(log["loss"])
    assert "same 'claim_no'" in read_log(payments).warnings[0]


def test_a_loss_in_several_columns():
    rng, log = np.random.default_rng(0), claims()
    fees = rng.lognormal(7, 1, len(log)).round()
    parts = log.rename(columns={"date": "DOL", "loss": "Repair cost"}).assign(**{"Fee cost": fees})
    with pytest.raises(ValueError, match="--amount 'Repair cost' --amount 'Fee cost'"):
        read_log(parts)
    whole = (log["loss"] + fees).tolist()
    assert read_log(parts, amount=["Repair cost", "Fee cost"]).amounts.tolist() == whole
    found = read_log(parts.assign(Yhteensä=whole, Nro=log.index + 20_160_001))
    assert found.amounts.tolist() == whole and not found.warnings
    twice = read_log(parts.assign(All=whole), amount=["Repair cost", "Fee cost", "All"])
    assert "'All' is the total" in twice.warnings[0]
    parts.loc[0, "Fee cost"] = np.nan
    assert read_log(parts, amount=["Repair cost", "Fee cost"]).amounts[0] == log["loss"][0]


def test_paid_is_never_added_to_incurred():
    rng, table = np.random.default_rng(0), periods()[["hull", "cargo"]]
    paid = (table * rng.uniform(0.5, 0.8, table.shape)).add_suffix(" paid")
    found, warnings = _vine(pd.concat([paid, table.add_suffix(" incurred")], axis=1))
    assert list(found) == ["hull incurred", "cargo incurred"] and len(warnings) == 2
    assert "'maksettu' keeps within 'hull'" in _vine(table.assign(maksettu=paid["hull paid"]))[1][0]
    log = claims().rename(columns={"loss": "Incurred"})
    for run in (
        log.assign(Paid=log["Incurred"] // 2),
        log.eval("Paid = Incurred // 3\nReserve = Incurred - Paid"),
    ):
        assert _events(run) == _events(claims())


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_cells_of_different_sizes_are_seldom_taken_for_parts(correlation):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(60):
        shared, own = rng.normal(size=(40, 1)), rng.normal(size=(40, 3))
        logs = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own + rng.normal(8, 1.5, 3)
        alarms += bool(_vine(pd.DataFrame(np.exp(logs), columns=["a", "b", "c"]))[1])
    assert alarms <= 2


def test_a_limit_is_no_loss():
    rng, log = np.random.default_rng(0), claims()
    tops = rng.choice([20_000, 50_000], len(log))
    log = log.assign(loss=np.minimum(log["loss"], tops), Haftung=tops)
    assert "--limit Haftung" in read_log(log).warnings[0]
    for limit in ("Haftung", False):
        assert not any("Haftung" in warning for warning in read_log(log, limit=limit).warnings)
    with pytest.raises(ValueError, match=r"Haftung \(a limit\).*lossbayes events"):
        _vine(log[["loss", "Haftung"]])


@pytest.mark.parametrize("labels", [("Open", "Closed"), ("kesken", "valmis"), (None, END)])
def test_a_status_is_no_cell(labels):
    log = claims().drop(columns="line")
    found = read_log(log.assign(Tila=[labels[k < 90] for k in log.index]))
    assert found.names == ["all events"] and ["'Tila'" in w for w in found.warnings] == [True]


@pytest.mark.parametrize("name", ["Event ID", "Myrsky", None])
def test_one_event_in_several_cells(name):
    log = claims(size=50).drop_duplicates("date")
    log[name or "id"] = [f"S{k}" for k in log.index]
    rows = pd.concat([log.assign(line=k, loss=np.roll(log["loss"], ord(k))) for k in "xyz"])
    if name is None:
        rows = rows.drop(columns="id")
        assert "--event date" in read_log(rows).warnings[0]
    found = read_log(rows, event=None if name else "date")
    assert np.bincount(found.events).tolist() == [3] * len(log) and not found.warnings


@pytest.mark.parametrize("name", ["Date notified", "Ilmoitettu"])
def test_late_reports(name):
    rng, log = np.random.default_rng(0), claims(size=300)
    log[name] = log["date"] + pd.to_timedelta(rng.exponential(500, 300).round(), "D")
    log = log[log[name] <= END].rename(columns={"date": "loss date"})
    found = read_log(log)
    assert (found.delays is not None) != any(f"--reported {name}" in w for w in found.warnings)
    assert any(name in warning for warning in sum_log(log).warnings)
    assert not read_log(log, end=2018, reported=False).warnings


@pytest.mark.parametrize("blank", [None, "unknown"])
def test_undated_rows(blank):
    log = claims().astype({"date": str}).astype({"date": object})
    log.loc[[3, 50], "date"] = blank
    with pytest.raises(ValueError, match=r"row 4: .*--missing-date keep.*--missing-date drop"):
        read_log(log)
    assert read_log(log, missing_date="keep").amounts.tolist() == log["loss"].tolist()
    dropped = read_log(log, missing_date="drop")
    assert dropped.amounts.tolist() == log["loss"].drop([3, 50]).tolist()
    assert "2 events with no date" in dropped.warnings[0]
    assert lb.sum_events(log, missing_date="keep").sum().sum() == log["loss"].sum()


def test_a_period_loss_table_with_one_summary_is_a_log():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"Period": np.sort(rng.integers(1, 191, 80)), "PeriodWeight": 0.005})
    table = table.assign(
        EventId=rng.integers(1, 500, 80), SummaryId=1, Loss=rng.lognormal(9, 1, 80)
    )
    with pytest.raises(ValueError, match="lossbayes events"):
        _vine(table)
    assert read_log(table).exposures.sum() == 200


def test_the_vines_options_for_a_loss_run():
    log = claims().assign(fee=100.0, claim=lambda t: [f"M{k}" for k in t.index])
    run = snapshots(log, np.random.default_rng(0))
    for valued, rows in (("at", log), ("None", run)):
        table = loss_cells(run, None, {"amount": ["loss", "fee"], "valued": valued})[0]
        assert table.sum().sum() == rows["loss"].sum() + 100 * len(rows)
