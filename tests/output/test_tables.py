"""Tables as text, JSON and CSV."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from lossbayes._output.digest import Digest, Table
from lossbayes._output.export import render_json, write_csv
from lossbayes._output.format import format_table
from lossbayes._output.provenance import Provenance
from lossbayes._output.text import render_text
from tests.output.toy_result import AWKWARD_NAMES, awkward_toy

pytestmark = pytest.mark.filterwarnings("error")


def digest_of(frame):
    return Digest("Title", "Figure", 1.0, [], [Table("t", "Table", frame)], [])


def shown(values):
    return format_table(pd.DataFrame({"x": values}))[0].cells


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        ([1746.31, 215.49], ["1,746", "215"]),
        ([0.95, 0.99, 0.99995], ["0.95000", "0.99000", "0.99995"]),
        ([1997, 2024], ["1997", "2024"]),
        ([0.0312345678, 12345678.9], ["0.03123", "12,350,000"]),
        ([np.nan, np.inf, -0.0, 3e-9], ["-", "inf", "0", "3.00e-09"]),
        ([True, False], ["yes", "no"]),
    ],
)
def test_numbers_are_readable(values, cells):
    assert shown(values) == cells


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=5))
def test_every_number_keeps_three_digits(values):
    read = [float(cell.replace(",", "")) for cell in shown(values)]
    assert read == pytest.approx(values, rel=0.0051, abs=0)


@given(st.integers(1, 16), st.integers(0, 14), st.integers(1, 60), st.integers(60, 120))
def test_a_table_fits_the_terminal_and_loses_no_number(columns, power, name_length, width):
    values = np.random.default_rng(0).uniform(1, 9, (2, columns)) * 10.0**power
    names = [f"column {number}" for number in range(columns)]
    frame = pd.DataFrame(values, ["火" * name_length, "b"], names)
    text = render_text(digest_of(frame), Provenance(), width).plain
    assert max(map(cell_len, text.splitlines())) <= width
    assert {cell for column in format_table(frame)[1:] for cell in column.cells} <= set(
        text.split()
    )


def test_names_are_neither_markup_nor_terminal_codes():
    result = awkward_toy(("\x1b[2J gone",))
    assert all(name in str(result) for name in AWKWARD_NAMES)
    assert "\x1b" not in str(result)
    assert repr(result).startswith("<Toy: Largest loss: ")
    assert repr(result).endswith("(1 warning)>")


def test_json_is_strict_and_loses_no_column():
    frame = pd.DataFrame({"cell": [np.inf, -np.inf, np.nan], "n": pd.array([1, None, 3])})
    frame.index = pd.Index(pd.to_datetime(["2020-01-01"] * 3), name="cell")
    text = render_json(digest_of(frame), Provenance())
    rows = json.loads(text, parse_constant=pytest.fail)["tables"]["t"]
    assert rows[0] == {"cell": "2020-01-01T00:00:00", "cell_2": "Infinity", "n": 1}
    assert [(row["cell_2"], row["n"]) for row in rows[1:]] == [("-Infinity", None), (None, 3)]


def test_csv_has_full_precision_and_the_warnings(tmp_path):
    result = awkward_toy(("Few rows.",))
    risk, _, notes = result.to_csv(tmp_path / "new" / "folder", levels=[0.5])
    assert risk.read_bytes().startswith(b"\xef\xbb\xbf")
    assert [float(row[1]) for row in read_csv(risk)[1:]] == result.losses.quantile(0.5).tolist()
    assert ["warning", "Few rows."] in read_csv(notes)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky = ["=1+1", "+a", "-a", "@a", " =a", "\ta", "＝1", "007", "1-2", "1e5", "TRUE", "MAR1"]
    safe = ["火災", "a=b", "3rd party", 'say "x"; y', "marine"]
    frame = pd.DataFrame(-1.5, risky + safe, ["=header"])
    header, *rows = read_csv(write_csv(digest_of(frame), Provenance(), tmp_path)[0])
    assert header == ["", "'=header"]
    assert rows == [[name, "-1.5"] for name in [f"'{name}" for name in risky] + safe]
