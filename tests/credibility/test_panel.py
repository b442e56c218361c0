"""Reading a table as a panel."""

import calendar
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lossbayes as lb
from lossbayes.data._columns.ratios import split_series
from lossbayes.data._credibility_periods import place_periods
from lossbayes.data._credibility_table import read_panel
from tests.credibility.panels import simulated

TABLE = simulated(series=4, years=5)
RATIOS = TABLE["loss_ratio"].to_numpy().reshape(4, 5)
WIDE = TABLE.pivot(index="year", columns="company", values="loss_ratio")


def changed(row, **values):
    table = TABLE.copy()
    table.loc[row, list(values)] = list(values.values())
    return table


@settings(max_examples=20)
@given(st.permutations(range(20)), st.sets(st.sampled_from([1, 2, 7, 12, 17, 18])))
def test_the_order_of_rows_does_not_matter(order, dropped):
    panel = read_panel(TABLE.iloc[order].drop(list(dropped)), by="company")
    expected = RATIOS.copy()
    expected.flat[list(dropped)] = np.nan
    np.testing.assert_array_equal(panel.ratios[np.argsort(panel.keys)], expected)


@pytest.mark.parametrize(
    "data",
    [
        WIDE,
        WIDE.reset_index(),
        WIDE.T.reset_index(),
        {name: list(values) for name, values in WIDE.items()},
        {name: values[::-1] for name, values in WIDE.items()},
        RATIOS.T,
        TABLE.set_index(["company", "year"])["loss_ratio"],
        TABLE.drop(columns="year"),
        TABLE.drop(columns="company").assign(state=TABLE.index // 5 * 7),
        TABLE.assign(incurred=TABLE.loss_ratio * TABLE.premium),
        TABLE.assign(incurred=TABLE.loss_ratio * TABLE.premium).drop(columns="loss_ratio"),
        TABLE.assign(claims=TABLE.loss_ratio * TABLE.premium).drop(columns="loss_ratio"),
        TABLE.assign(x=TABLE.loss_ratio * TABLE.premium).drop(columns="loss_ratio"),
    ],
)
def test_every_layout_gives_the_same_ratios(data):
    np.testing.assert_allclose(read_panel(data).ratios, RATIOS)


def test_averages_are_not_divided():
    table = TABLE.rename(columns={"loss_ratio": "average_claim", "premium": "claims"})
    table["average_claim"] *= 2000
    panel = read_panel(table, volume="claims")
    np.testing.assert_allclose(panel.ratios, 2000 * RATIOS)
    assert not panel.warnings


@pytest.mark.parametrize(
    "labels",
    [
        [2003, 2000, 2001],
        [2015.0, 2000.0, 2005.0],
        ["2003-04", "2000-01", "2001-02"],
        ["2001/02", "1998/99", "1999/00"],
        ["FY2003", "FY2000", "FY2001"],
        ["Q2 2021", "Q3 2020", "Q4 2020"],
        ["Feb 2021", "Nov 2020", "Dec 2020"],
        ["2021-02", "2020-11", "2020-12"],
        [202102, 202011, 202012],
        [(2021, 2), (2020, 3), (2020, 4)],
        list(pd.to_datetime(["2021-06-30", "2020-09-30", "2020-12-31"])),
        list(pd.PeriodIndex(["2021Q2", "2020Q3", "2020Q4"], freq="Q")),
    ],
)
def test_periods_are_put_in_order_with_their_gaps(labels):
    assert place_periods(labels)[0].tolist() == [3, 0, 1]


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (TABLE[:5], {}, "at least two series"),
        (TABLE[TABLE.year == 2001], {"by": "company"}, "only one year"),
        (TABLE[TABLE.year == 2001], {}, "only one year"),
        (changed(7, premium=-3), {}, r"'premium', row 8: the premium or volume is negative \(-3"),
        (changed(7, year=2001), {"by": "company"}, "c1 has more than one row for 2001"),
        (changed(7, year=202), {"by": "company", "period": "year"}, "jump from 202 to 2000"),
        (changed(7, year=np.nan), {"by": "company"}, "row 8 has no year"),
        (changed(7, line="new"), {"by": "company", "group": "line"}, "c1 is in two groups"),
        (TABLE.assign(loss_ratio=0.0), {}, "constant"),
        (TABLE.assign(premium=0.0), {}, "volume of zero"),
        (TABLE.assign(gross_premium=1.5), {}, "could be the volume"),
        (
            TABLE.assign(premium=TABLE.premium.mask(TABLE.index < 5)),
            {},
            "no volume is given for c0",
        ),
        (TABLE.set_axis([*TABLE.columns[:3], "a", "b"], axis=1), {}, "choose it from 'a', 'b'"),
        (changed(7, year=2001), {}, "no columns tell those rows apart"),
        (TABLE, {"next_volume": {"c0": 1}}, "nothing for c1, c2, c3"),
        (TABLE, {"next_volume": {"c9": 1}}, "names 'c9'"),
        (TABLE, {"next_volume": {"c0": 1, "c1": 1, "c2": -1, "c3": 1}}, "negative .* c2"),
        (dict(WIDE), {"volume": "premium"}, "needs a long table"),
    ],
)
def test_errors_name_the_cause(table, options, words):
    with pytest.raises(ValueError, match=words):
        read_panel(table, **options)


def test_rows_without_volume():
    zero, missing = read_panel(changed(7, premium=0)), read_panel(changed(7, premium=np.nan))
    assert np.isnan(zero.ratios[1, 2])
    assert "c1 in 2002" in zero.warnings[0]
    assert missing.volumes[1, 2] == TABLE["premium"][6]
    assert "c1 in 2002" in missing.warnings[0]


def test_next_years_volumes():
    latest = TABLE["premium"][4::5].to_numpy()
    np.testing.assert_array_equal(read_panel(TABLE).next_volume, latest)
    coming = pd.DataFrame({"company": ["c0", "c1"], "year": 2005, "premium": [5, 0]})
    panel = read_panel(pd.concat([TABLE, coming]), by="company")
    assert (panel.periods[-1], *panel.next_volume) == ("2004", 5, 0, *latest[2:])
    planned = TABLE.assign(plan=np.where(TABLE.year == 2004, 7.0, np.nan))
    assert read_panel(planned, next_volume="plan").next_volume.tolist() == [7] * 4
    assert "1 series ended before 2004" in read_panel(TABLE.drop(4)).warnings[0]


def test_spellings_of_a_name_are_one_series_unless_they_share_a_period():
    table = TABLE.assign(company=np.repeat(["North Re", "South Re", "ab", "AB"], 5))
    table.loc[2, "company"] = "north\N{NO-BREAK SPACE}re"
    panel = read_panel(table)
    assert panel.keys == ["North Re", "South Re", "ab", "AB"]
    np.testing.assert_array_equal(panel.ratios, RATIOS)
    assert any("as 'North Re'" in note for note in panel.notes)


def wide(spell, measures=("loss_ratio", "premium"), table=TABLE):
    """A row for each company, and a column for each measure and year, as `spell` names it."""
    grid = table.pivot(index="company", columns="year", values=list(measures))
    return grid.set_axis([spell(measures.index(m), y) for m, y in grid], axis=1).reset_index()


AMOUNTS = TABLE.assign(incurred=TABLE.loss_ratio * TABLE.premium)
BY_SERIES = TABLE.pivot(index="year", columns="company", values=["loss_ratio", "premium"])
ITEMS = AMOUNTS.melt(["company", "year"], ["premium", "incurred"], "item")


@pytest.mark.parametrize(
    "table",
    [
        wide(lambda k, y: f"{('ratio', 'weight')[k]}.{y - 1999}"),
        wide(lambda k, y: f"{('LR', 'Prem')[k]}{y}").iloc[:, ::-1].assign(average=0.7),
        wide(lambda k, y: f"FY{y % 100:02} {('loss ratio', 'earned premium')[k]}"),
        wide(lambda k, y: f"{('Loss', 'Exposure')[k]} ({y})", ("incurred", "premium"), AMOUNTS),
        wide(lambda k, y: f"{('ratio', 'volume')[k]}_{y - 1999}").assign(company=[7, 8, 11, 30]),
        TABLE.pivot(index="company", columns="year", values=["loss_ratio", "premium"]),
        wide(lambda k, y: f"{('ratio', 'weight')[k]}{f'.{y - 2000}' * (y > 2000)}"),
        wide(lambda k, y: f"{('ratio', 'weight')[k]} {calendar.month_abbr[y - 1999]}"),
        wide(lambda k, y: f"{('', 'premium ')[k]}{y}"),
        BY_SERIES,
        BY_SERIES.set_axis([f"{series} {m}" for m, series in BY_SERIES], axis=1).reset_index(),
        ITEMS.pivot(index=["company", "item"], columns="year", values="value").reset_index(),
        TABLE.rename(columns={"premium": "weight"}),
    ],
)
def test_wide_panels_give_their_ratios_and_volumes(table):
    panel = read_panel(table)
    np.testing.assert_allclose(panel.ratios, RATIOS)
    np.testing.assert_allclose(panel.volumes.ravel(), TABLE["premium"])
    assert not panel.warnings


@pytest.mark.parametrize(
    "above", [",Loss ratio,,,,,Premium,,,,", "," + "LR," * 5 + "GWP," * 4 + "GWP"]
)
def test_a_header_of_two_rows(above):
    text = wide(lambda k, y: y).to_csv(index=False)
    panel = read_panel(lb.read_table(io.BytesIO(f"{above}\n{text}".encode())))
    np.testing.assert_allclose(panel.ratios, RATIOS)
    np.testing.assert_allclose(panel.volumes.ravel(), TABLE["premium"])


def test_other_wide_tables():
    table = wide(lambda k, y: f"{('lr', 'Beitrag')[k]} {y}")
    assert "volume='Beitrag'" in read_panel(table).warnings[0]
    assert read_panel(table, volume="Beitrag").volume_name == "Beitrag"
    np.testing.assert_allclose(list(split_series(table).series.values()), RATIOS)
    assert read_panel(table.assign(line=list("abab")), group="line").groups == ["a", "b"]
    lettered = wide(lambda k, y: f"ratio {'abcde'[y - 2000]}", ("loss_ratio",))
    assert "'company' names the rows" in read_panel(lettered).warnings[0]
    numbered = WIDE.set_axis([f"ratio {k}" for k in range(1, 5)], axis=1)
    for series_across in (numbered, numbered.reset_index(), numbered.reset_index(drop=True)):
        np.testing.assert_allclose(read_panel(series_across).ratios, RATIOS)


@pytest.mark.parametrize(
    "labels",
    [
        ["H2 20", "H1 19", "H2 19"],
        ["2H00", "1H99", "2H99"],
        ["02/21", "11/20", "12/20"],
        ["Feb-00", "Nov-99", "Dec-99"],
        ["AY01", "AY98", "AY99"],
        ["01/02", "98/99", "99/00"],
    ],
)
def test_years_of_two_digits(labels):
    assert place_periods([*labels, labels[0]])[0].tolist() == [3, 0, 1, 3]


def total_of(table, name, line="all"):
    sums = table.assign(loss=table.loss_ratio * table.premium).groupby("year", as_index=False)
    sums = sums[["loss", "premium"]].sum()
    ratios = (sums.pop("loss") / sums["premium"]).round(3)
    return sums.assign(company=name, line=line, loss_ratio=ratios)


@pytest.mark.parametrize(
    "rows",
    [
        [TABLE, total_of(TABLE, "Total")],
        [total_of(TABLE, "Market"), TABLE],
        [TABLE[:10], total_of(TABLE[:10], "North"), TABLE[10:], total_of(TABLE[10:], "South")],
        [TABLE, *(total_of(t, n, n) for n, t in TABLE.groupby("line")), total_of(TABLE, "Group")],
    ],
)
def test_a_series_that_sums_up_others_is_left_out(rows):
    panel = read_panel(pd.concat(rows, ignore_index=True), by="company", group="line")
    np.testing.assert_array_equal(panel.ratios, RATIOS)
    assert not panel.warnings
    assert any("as totals" in note for note in panel.notes)


def test_a_name_alone_leaves_out_only_a_bare_total():
    panel = read_panel(TABLE.replace({"c0": "Total Re", "c3": "TOTAL"}), by="company")
    assert panel.keys == ["Total Re", "c1", "c2"]
    assert "'TOTAL' for its name" in panel.warnings[0]


def test_next_volumes_in_another_unit():
    latest = TABLE.groupby("company")["premium"].last()
    for whole in (1, 100):
        panel = read_panel(TABLE, next_volume=whole * latest / latest.sum())
        np.testing.assert_allclose(panel.next_volume, latest)
        assert "taken as shares" in panel.warnings[0]
    assert "about 1e+03 times" in read_panel(TABLE, next_volume=1000 * latest).warnings[0]
    assert "for c1. Check" in read_panel(TABLE, next_volume=latest * [1, 1e3, 1, 1]).warnings[0]
    assert not read_panel(TABLE, next_volume=latest * [2, 1.5, 0, 0.5]).warnings
