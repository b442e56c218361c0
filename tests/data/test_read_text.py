import datetime as dt
import io
import sys

import numpy as np
import pandas as pd
import pytest

from lossbayes.data._columns.choice import choose_columns
from lossbayes.data._read import grid as _grid
from lossbayes.data._read import table as _read
from lossbayes.data._read import text as _read_text
from lossbayes.data._read.table import read_table

CLEAN = "year,fire,flood\n2021,1200.5,30\n2022,80.25,0\n2023,15000,45\n"
EXPECTED = {"year": [2021, 2022, 2023], "fire": [1200.5, 80.25, 15000], "flood": [30, 0, 45]}
BODY = CLEAN.split("\n", 1)[1]


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(data), **options)


def notes(table):
    return " ".join(table.attrs["notes"])


def test_clean_file_reads_as_pandas_reads_it_with_no_notes(tmp_path):
    path = tmp_path / "losses.CSV"
    path.write_text(CLEAN)
    table = read_table(path)
    pd.testing.assert_frame_equal(table, pd.read_csv(path))
    assert table.attrs["notes"] == []


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert read_table("-").to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=:\n" + CLEAN.replace(",", ":"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n"),
        "".join(f",{line}\n" for line in CLEAN.splitlines()),
        CLEAN.replace(",", ",,"),
        CLEAN + ",,\n  \n",
        CLEAN.replace("fire", ' "fire" '),
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_dialects(text):
    assert read(text).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("text", "noted"),
    [
        ("Losses by year\n\n" + CLEAN, "line 1, above the table: 'Losses by year'"),
        ("Losses, by year\n" + CLEAN.replace(",", ";"), "Losses, by year"),
        ("Report,Losses\nExported,2024-01-31\nRows:,3\n" + CLEAN, "line 3"),
        ("2024\n" + CLEAN, "line 1"),
        (",Property,Property\n" + CLEAN, "Property"),
        ("year,fire,flood\n,(EUR),EUR m\n" + BODY, "units"),
        (CLEAN + "\nSource: claims system, 2024\n", "line 6, below"),
        ("year,fire,flood\n----,-,-\n" + BODY, "dashes"),
        (CLEAN + "Figures are provisional\n", "provisional"),
        (CLEAN.replace("2023", "year,fire,flood\n2023"), "header again"),
        (CLEAN.replace("2023", "# revised\n2023"), "comment"),
        (CLEAN + "Total,16280.75,75\n", "totals: line 5 ('Total')"),
        (CLEAN + "合計,16281,75\n", "合計"),
        (CLEAN + "Total,16280.75,75\nAverage,5426.9,25\n", "Average"),
        (CLEAN + ",16280.75,75\n", "sum of the rows above"),
        ("year,fire,flood\nAll years,16280.75,75\n" + BODY, "line 2"),
        (CLEAN.replace("2023", "Subtotal 2021-22,1280.75,30\n2023"), "Subtotal"),
    ],
)
def test_rows_that_are_not_data_are_left_out_and_noted(text, noted):
    table = read(text)
    assert table.to_dict("list") == EXPECTED
    assert noted in notes(table)


def test_a_total_loss_is_a_hazard_though_it_costs_the_sum_of_the_others():
    hazards = "hazard,rate,loss\nMinor,0.1,25\nMajor,0.05,75\n"
    assert len(read(hazards + "Total loss,0.01,100\n")) == 3
    assert len(read(hazards + "Total loss,0.15,100\n")) == 2


def test_subtotals_among_names_are_left_out():
    table = read("cell,loss\na,5\na,7\na Total,12\nb,4\nb Total,4\nGrand Total,16\n")
    assert table["loss"].tolist() == [5, 7, 4]


@pytest.mark.parametrize(
    "text",
    [
        "company,loss\nAcme,5\nBolt,7\nTotal Insurance,30\n",
        "kind,loss\nPartial,5\nTotal,70\nPartial,8\nTotal,90\n",
        "date,kind,loss\n2024-01-01,Partial,5\n2024-01-02,Partial,6\n2024-01-03,Total,90\n",
        "loss\n1\n2\n3\n6\n",
        "loss\n100\n200\n300\n400\n1000\n",
        "year,a,b\n2021,1,5\n2022,1,6\n2023,2,\n",
    ],
)
def test_data_that_resembles_a_total_is_kept(text):
    assert len(read(text)) == text.count("\n") - 1


def test_unlabelled_total_of_a_table_without_labels():
    table = read("a,b\n10.5,200\n20,300\n5,100\n35.5,600\n")
    assert table["b"].tolist() == [200, 300, 100]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((code, "火災") for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(("cp932", name) for name in ("火災", "損失額", "システム障害", "①事務ミス", "年")),
        *(
            ("cp1252", name)
            for name in ("Schäden", "dégâts", "Übrige", "loss €", "owner’s", "Größe")
        ),
    ],
)
def test_encodings(encoding, name):
    assert list(read(CLEAN.replace("fire", name).encode(encoding))) == ["year", name, "flood"]


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "пожар"), ("gbk", "火灾损失")])
def test_other_code_pages_are_asked_for(encoding, name):
    data = CLEAN.replace("fire", name).encode(encoding)
    with pytest.raises(ValueError, match=r"line 1 .*encoding='cp1252' \(--encoding cp1252\)"):
        read(data)
    assert name in read(data, encoding=encoding)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1’234.5", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12,34,567", 1234567),
        ("0,528", 0.528),
        ("1234,567", 1234.567),
        (".5", 0.5),
        ("$1,234", 1234),
        ("1,234円", 1234),
        ("\\1,234", 1234),
        ("12,5 €", 12.5),
        ("CHF 12.5", 12.5),
        ("52.8%", 0.528),
        ("52,8 %", 0.528),
        ("(1,234.5)", -1234.5),
        ("$(12.5)", -12.5),
        ("(12.5%)", -0.125),
        ("-$12.5", -12.5),
        ("12.5-", -12.5),
        ("−12.5", -12.5),
        ("▲12", -12),
        ("１２．５％", 0.125),
        ("1.234E+03", 1234),
        ("1,5e-2", 0.015),
        (" $ -   ", 0),
    ],
)
def test_numbers(text, value):
    assert read(f"cell;x\na;{text}\nb;0\n")["x"].tolist() == [value, 0]


@pytest.mark.parametrize("text", ["", "NA", "n/a", "#N/A", "NaN", "null", "-", "—", ".", "欠損"])
def test_missing_values(text):
    table = read(f"year,x\n2021,{text}\n2022,1.5\n2023,{text}\n")
    np.testing.assert_array_equal(table["x"], [np.nan, 1.5, np.nan])


def test_na_stays_a_name_among_names_and_codes_keep_their_zeros():
    table = read("region,claim_id,x\nNA,007,1\nEU,7,2\n")
    assert table.to_dict("list") == {"region": ["NA", "EU"], "claim_id": ["007", "7"], "x": [1, 2]}


@pytest.mark.parametrize(
    "text", ["a;b\n1;1.234\n2;5\n", "a\tb\n1\t1,234\n2\t5\n", 'a,b\n1,"1,234"\n2,"2,500"\n']
)
def test_ambiguous_number_names_line_value_and_option(text):
    with pytest.raises(
        ValueError, match=r"line 2, column 'b': '1.234'.*decimal=',' \(--decimal ,\)"
    ):
        read(text)
    assert {read(text, decimal=mark)["b"][0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a,b\n1,1.234\n2,2.345\n", 1.234),
        ("b\n1.234\n2.345\n", 1.234),
        ("a;b\n1;1.234\n2;0.528\n", 1.234),
        ("a;b\n0,5;1.234\n2;5\n", 1234),
        ('a,b\n1,"1,234"\n2,800\n', 1234),
        ('b\n"1,234"\n800\n', 1234),
        ("b\n1,234\n0,5\n", 1.234),
        ("Loss ratios by year\nb\n1,234\n0,5\n", 1.234),
    ],
)
def test_evidence_settles_the_decimal_mark(text, value):
    assert read(text)["b"][0] == value


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31",
        "2024/1/31",
        "31/01/2024",
        "1/31/2024",
        "31.01.2024",
        "31.01.2024 00:00",
        "1/31/24",
        "31 Jan 2024",
        "31-Jan-24",
        "January 31st, 2024",
        "31JAN2024",
        "20240131",
        "45322",
        "2024年1月31日",
        "令和6年1月31日",
        "R6.1.31",
        "2024-01-31T00:00:00+09:00",
        "1/31/2024 12:00 AM",
        "Wed, 31 Jan 2024",
        "31. Januar 2024",
        "２０２４／０１／３１",
    ],
)
def test_dates(text):
    assert read(f"date;x\n{text};1\n")["date"].tolist() == [dt.datetime(2024, 1, 31)]


def test_reading_that_rests_on_one_value_is_shown():
    assert "read '1,234' as 1.234" in notes(read("a;b\n1;1,234\n2;5,678\n3;1,23\n"))


def test_ambiguous_date_names_line_value_and_option():
    text = "date,x\n01/01/2024,1\n01/02/2024,2\n"
    with pytest.raises(ValueError, match=r"line 3.*'01/02/2024'.*'dmy' \(--date-order dmy\)"):
        read(text)
    assert read(text, date_order="mdy")["date"][1] == dt.datetime(2024, 1, 2)
    assert read(text + "13/02/2024,3\n")["date"][1] == dt.datetime(2024, 2, 1)


def test_another_column_settles_the_date_order():
    assert read("a,b,x\n01/02/2024,01/13/2024,1\n")["a"][0] == dt.datetime(2024, 1, 2)


def test_amounts_paid_to_date_are_not_dates():
    assert read("paid to date,x\n45322,1\n")["paid to date"][0] == 45322


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5\n0.6\n", {"column 1": [0.5, 0.6]}),
        ("Title\n2021,0.5\n2022,0.6\n", {"column 1": [2021, 2022], "column 2": [0.5, 0.6]}),
        ("a,5\nb,6\n", {"column 1": ["a", "b"], "column 2": [5, 6]}),
        (",x\n0,5.5\n1,6\n", {"column 1": [0, 1], "x": [5.5, 6]}),
        ("line,2021,2022\na,5,6\n", {"line": ["a"], "2021": [5], "2022": [6]}),
        ("year,1,2\n2021,5,6\n", {"year": [2021], "1": [5], "2": [6]}),
        ("Motor\nloss ratio\n0.5\n", {"loss ratio": [0.5]}),
        ("2021,x\n2022,5\n", {"column 1": [2021, 2022], "column 2": ["x", 5]}),
        ("cell,x\na,5\n\nb,tbc\nc,7\n", {"cell": ["a", "b", "c"], "x": [5, "tbc", 7]}),
        ("0,1\n0.5,0.6\n", {"0": [0.5], "1": [0.6]}),
        ("year,NA\n2021,5\n", {"year": [2021], "NA": [5]}),
        ('"fire\nloss",b\n1,2\n', {"fire loss": [1], "b": [2]}),
        (
            ",fire,flood\nyear,paid,paid\n1,2,3\n",
            {"year": [1], "fire paid": [2], "flood paid": [3]},
        ),
    ],
)
def test_headers(text, expected):
    assert read(text).to_dict("list") == expected


@pytest.mark.parametrize("stray", ["about 5", "#DIV/0!", "1.2m", "1-2", "5 €", "inf"])
@pytest.mark.parametrize("row", [0, 1, 3])
@pytest.mark.parametrize("labels", [["2020", "2021", "2022", "2023"], list("abcd"), None])
def test_stray_value_is_an_error_once_its_column_is_used(stray, row, labels):
    values = ["$1.5", "$2.5", "$7", "$4"]
    values[row] = stray
    lines = [f"{k};{v}" for k, v in zip(labels, values, strict=True)] if labels else values
    table = read("\n".join(["year;x" if labels else "x", *lines]))
    with pytest.raises(ValueError, match=f"column 'x', row {row + 1}"):
        choose_columns(table)


@pytest.mark.parametrize("values", [("0,5", "0,6", "0.7"), ("52.8%", "0.6", "61.2")])
def test_number_written_unlike_the_rest_of_its_column_is_not_guessed(values):
    table = read("year;x\n2021;{}\n2022;{}\n2023;{}\n".format(*values))
    with pytest.raises(ValueError, match=r"line 4 of the file.* is text; its decimal mark"):
        choose_columns(table)


def test_stray_value_points_into_the_file_and_spares_other_columns():
    table = read("Title\n\n" + CLEAN.replace("80.25", "tbc"))
    assert choose_columns(table, ["flood"]).used == ["flood"]
    with pytest.raises(ValueError, match=r"row 2 \(line 5 of the file\): 'tbc' is not a number"):
        choose_columns(table)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("year,x\n", {}, "no rows of data"),
        (CLEAN.replace("1200.5", "1,200.5"), {}, "line 2 has 4 fields but the header has 3"),
        (CLEAN.replace("80.25,0", "1,080.25,"), {}, "line 3 has 4 fields"),
        (CLEAN.replace("80.25,", ""), {}, "line 3 has 2 fields"),
        (CLEAN.replace("80.25", '"80.25'), {}, "line 3 .* unmatched quote"),
        (CLEAN.replace("flood", "fire"), {}, "columns 2, 3 are all named 'fire'"),
        ("0,5\n0,6\n", {}, r"'0,5' may be one number or several.*--delimiter none"),
        ("a b\n100 200\n300 400\n", {}, "one number or several.*--delimiter space"),
        ("Loss, EUR\n1,5\n2,5\n", {}, "one number or several"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "neither text nor"),
        ("<html><table>", {}, "HTML"),
        (CLEAN, {"sheet": "a"}, "not a workbook"),
        (CLEAN, {"encoding": "klingon"}, "no encoding 'klingon'"),
        (b"a\n1\n\xe9\n", {"encoding": "utf-8"}, "line 3 is not valid utf-8"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"delimiter": ";;"}, "delimiter must be"),
        (CLEAN, {"date_order": "dym"}, "date_order must be"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(("name", "gap"), [("space", "   "), ("tab", "\t"), ("\\t", "\t")])
def test_delimiter_by_name(name, gap):
    assert read(CLEAN.replace(",", gap), delimiter=name).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("module", "limit", "unit"),
    [
        (_read, "MAX_BYTES", "bytes"),
        (_read_text, "MAX_ROWS", "rows"),
        (_grid, "MAX_COLUMNS", "columns"),
        (_grid, "MAX_CELLS", "cells"),
    ],
)
def test_size_limits(monkeypatch, module, limit, unit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(ValueError, match=f"over the limit of 2 {unit}"):
        read(CLEAN)
