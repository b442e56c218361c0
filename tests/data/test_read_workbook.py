import datetime as dt
import io
import zipfile
from pathlib import Path

import openpyxl
import pytest

from lossbayes.data._columns.choice import numeric_column
from lossbayes.data._read import workbook as _read_workbook
from lossbayes.data._read.table import read_table

ROWS = [["year", "loss"], [2021, 1.234], [2022, 1500]]
EXPECTED = {"year": [2021, 2022], "loss": [1.234, 1500]}


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def edited(data, *replacements):
    """Change a workbook's XML, to mimic what other programs write."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(file, "w") as target:
        for name in source.namelist():
            content = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for old, new in replacements:
                content = content.replace(old, new)
            target.writestr(name, content)
    return file.getvalue()


def read(data, **options):
    return read_table(io.BytesIO(data), **options)


def test_title_margin_and_totals_formula():
    rows = [["Losses"], [], *([None, *row] for row in ROWS), [None, "Total", "=SUM(C4:C5)"]]
    table = read(workbook(a=rows))
    assert table.to_dict("list") == EXPECTED
    assert "sheet row 6 ('Total')" in table.attrs["notes"][-1]


def test_stored_numbers_do_not_depend_on_the_decimal_mark_of_text():
    rows = [*ROWS, [2023, "1.234,5"]]
    assert read(workbook(a=rows))["loss"].tolist() == [1.234, 1500, 1234.5]


def test_dates():
    dates = [dt.datetime(2024, 1, 2), dt.datetime(2024, 2, 1, 13, 30)]
    assert read(workbook(a=[["when", "x"], *([d, 1] for d in dates)]))["when"].tolist() == dates


def test_the_only_visible_sheet_with_numbers_is_read():
    table = read(workbook(cover=[["Report"], [2024]], old=ROWS[:2] * 2, data=ROWS, hidden=["old"]))
    assert table.to_dict("list") == EXPECTED
    assert table.attrs["notes"] == ["Read the sheet 'data', and not 'cover', 'old'."]


def test_several_sheets_need_a_choice():
    data = workbook(Gross=[["x"], [1], [2]], Net=ROWS)
    with pytest.raises(ValueError, match=r"'Gross', 'Net'.*sheet='Gross' \(--sheet Gross\)"):
        read(data)
    for sheet in ("Net", "net", 1):
        assert read(data, sheet=sheet).to_dict("list") == EXPECTED
    for sheet in ("Ceded", 2):
        with pytest.raises(ValueError, match=r"no sheet .*it has 'Gross', 'Net'"):
            read(data, sheet=sheet)


def test_formula_gives_its_stored_result():
    data = edited(workbook(a=[*ROWS[:2], [2022, "=3*500"]]), (b"<v></v>", b"<v>1500</v>"))
    assert read(data).to_dict("list") == EXPECTED


@pytest.mark.parametrize("stored", [b"<v></v>", b"<v>0</v>"])
def test_formula_that_was_never_calculated_is_refused(stored):
    data = edited(workbook(a=[*ROWS[:2], [2022, "=3*500"]]), (b"<v></v>", stored))
    with pytest.raises(ValueError, match="cell B3 is a formula with no stored result"):
        read(data)


def test_error_value_names_its_row():
    with pytest.raises(ValueError, match=r"sheet row 4 of the file\): '#DIV/0!'"):
        numeric_column(read(workbook(a=[*ROWS, [2023, "#DIV/0!"]])), "loss")


def test_wrong_recorded_size_cuts_no_rows():
    assert read(edited(workbook(a=ROWS), (b"A1:B3", b"A1:A2"))).to_dict("list") == EXPECTED


def test_excel_97_workbook():
    table = read_table(Path(__file__).parents[1] / "fixtures" / "excel97.xls")
    assert table.to_dict("list") == {
        "date": [dt.datetime(2024, 1, 31), dt.datetime(2024, 2, 1)],
        "loss": [1.234, 1500],
        "check": [1, "#DIV/0!"],
    }


@pytest.mark.parametrize(
    "data",
    [
        workbook(a=ROWS)[:900],
        edited(workbook(a=ROWS), (b"</sheetData>", b"")),
        b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600),
    ],
    ids=["cut short", "broken XML", "compound file"],
)
def test_damaged_workbook(data):
    with pytest.raises(ValueError, match="damaged"):
        read(data)


def test_unpacked_size_limit(monkeypatch):
    monkeypatch.setattr(_read_workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="1,000 bytes when unpacked"):
        read(workbook(a=ROWS))
