from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from lossbayes.data._columns.choice import choose_columns, find_column, measures, numeric_column

FIRE = np.array([120.5, 0, 33.25, 910, 47, 5.5])
FLOOD = np.array([10, 250.75, 0, 64, 12, 700])
WHOLE = [1990, 1995, 2001, 2002, 2010, 2040]
YEARS = np.arange(2015, 2021)


def with_column(name, values):
    return pd.DataFrame({name: values, "fire": FIRE, "flood": FLOOD})


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        *((name, WHOLE, "a year") for name in ("YEAR", "AccidentYear", "loss_year", "事故年度")),
        ("x", YEARS, "a year"),
        ("month", [1, 2, 3, 1, 2, 3], "a period"),
        ("Unnamed: 0", range(6), "a row number"),
        *((name, WHOLE, "an identifier") for name in ("ID", "EventID", "policy", "Claim #")),
        *((name, [1, 0, 2, 5, 1, 1], "a count") for name in ("n_fire", "claim count", "件数")),
        ("Earned premium (EUR)", FIRE + 7, "a premium or exposure"),
        ("loss_ratio", FIRE / 100, "a ratio"),
        ("Total", FIRE * 9 + FLOOD, "a total"),
        ("total_loss", np.round(FIRE + FLOOD), "the total of fire, flood"),
        ("both", FIRE + FLOOD, "the total of fire, flood"),
        ("when", pd.date_range("2024", periods=6), "dates"),
        ("open", [True, False] * 3, "true or false"),
        ("company", list("abcdef"), "text"),
        ("spare", np.nan, "empty"),
    ],
)
def test_left_out_on_strong_evidence_unless_named(name, values, reason):
    table = with_column(name, values)
    choice = choose_columns(table)
    assert (choice.used, choice.left_out) == (["fire", "flood"], {name: reason})
    assert choice.describe() == [
        "Columns used: fire, flood.",
        f"Columns left out: {name} ({reason}).",
    ]
    if table[name].dtype.kind in "if":
        assert choose_columns(table, [name, "fire"]).used == [name, "fire"]


@pytest.mark.parametrize(
    "name",
    [
        0,
        "x",
        "paid",
        "accident",
        "liquidity",
        "id_theft",
        "ID fraud",
        "total_loss",
        "totalled",
        "loss_per_year",
        "paid to date",
        "premium_fraud",
        "policy_loss",
        "no_fault",
        "holiday",
        "operations",
        "business_line",
        "loss_this_year",
        "損失額",
    ],
)
def test_whole_sorted_losses_near_2000_are_kept(name):
    assert choose_columns(with_column(name, WHOLE)).used == [name, "fire", "flood"]


@pytest.mark.parametrize(
    "names", [["TX", "ID", "IN"], ["tx", "id", "in"], ["loss_SE", "loss_NO", "loss_DK"]]
)
def test_place_codes_are_not_identifiers(names):
    table = pd.DataFrame(dict(zip(names, [FIRE, WHOLE, FLOOD], strict=True)))
    assert choose_columns(table).used == names


def test_counts_by_code_stay_out_beside_losses_by_code():
    table = pd.DataFrame({"loss_ve": FIRE, "loss_vf": FLOOD, "n_ve": WHOLE, "n_vf": WHOLE})
    assert choose_columns(table).used == ["loss_ve", "loss_vf"]


def test_subtotal_and_grand_total():
    table = pd.DataFrame({"a": FIRE, "b": FLOOD, "ab total": FIRE + FLOOD, "c": FIRE[::-1]})
    table["total loss"] = table["ab total"] + table["c"]
    assert choose_columns(table).used == ["a", "b", "c"]


def test_a_lone_total_is_used():
    assert choose_columns(pd.DataFrame({"year": YEARS, "total": FIRE})).used == ["total"]


def test_ratios_are_preferred_by_name():
    table = pd.DataFrame(
        {"year": YEARS, "incurred": FIRE, "Loss Ratio": FLOOD, "expense_ratio": 0.3}
    )
    assert list(measures(table, "ratios")[0]) == ["Loss Ratio"]
    assert list(measures(with_column("a", FIRE), "ratios", ["a"])[0]) == ["fire", "flood"]


def test_numeric_column():
    table = pd.DataFrame(
        {"a": [Decimal("1.5"), None, 2, "n/a"], "b": pd.array([1, None, 3, 4], "Int64")}
    )
    np.testing.assert_array_equal(numeric_column(table, "A"), [1.5, np.nan, 2, np.nan])
    np.testing.assert_array_equal(numeric_column(table, "b"), [1, np.nan, 3, 4])
    with pytest.raises(
        ValueError, match=r"column 'x', row 2 \(index 2021\): 'inf' is not a finite"
    ):
        numeric_column(pd.DataFrame({"x": [1, np.inf]}, index=[2020, 2021]), "x")


def test_find_column():
    table = pd.DataFrame(columns=["Loss Ratio", "ab", "AB", 3])
    assert [find_column(table, name) for name in ("loss_ratio", "AB", "3")] == [
        "Loss Ratio",
        "AB",
        3,
    ]
    with pytest.raises(ValueError, match="2 columns are named 'Ab'"):
        find_column(table, "Ab")
    with pytest.raises(ValueError, match="did you mean 'Loss Ratio'"):
        find_column(table, "los ratio")


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (pd.DataFrame({"year": YEARS}), None, r"no column of losses among year \(a year\)"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), None, "2 columns are named 'a'"),
        (with_column("a", FIRE), ["fire", "FIRE"], "chosen twice"),
        (with_column("a", FIRE), [], "at least one"),
        (pd.DataFrame({"a": []}), None, "no rows"),
    ],
)
def test_refusals(table, columns, message):
    with pytest.raises(ValueError, match=message):
        choose_columns(table, columns)
