"""Archives, Parquet, ODS, number formats, long files, and damage to each."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import random
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from lossbayes.data._read import archives, excel, values
from lossbayes.data._read import table as reader
from tests.data.test_read_workbook import edited

CSV = b"date,peril,loss\n2022-03-04,hail,310.5\n2022-04-19,frost,5200\n2022-06-02,hail,88\n"
TABLE = pd.read_csv(io.BytesIO(CSV), parse_dates=["date"])


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return reader.read_table(io.BytesIO(data), **options)


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def xlsx(rows, formats=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell, number_format in zip(book.active["A"][1:], formats, strict=False):
        cell.number_format = number_format if isinstance(number_format, str) else "0"
        if isinstance(number_format, int):
            cell._style.numFmtId = number_format
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def ods(rows):
    def cell(value):
        if isinstance(value, str):
            return f"<t:table-cell><x:p>{value}</x:p></t:table-cell>"
        if isinstance(value, Exception):
            return (
                f'<t:table-cell o:value-type="float" o:value="0"><x:p>{value}</x:p></t:table-cell>'
            )
        if isinstance(value, dt.datetime):
            return f'<t:table-cell o:value-type="date" o:date-value="{value:%Y-%m-%d}"/>'
        number, currency = value if isinstance(value, tuple) else (value, "")
        return f'<t:table-cell o:value-type="float" o:value="{number}" o:currency="{currency}"/>'

    spaces = " ".join(
        f'xmlns:{short}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for short, name in (("o", "office"), ("t", "table"), ("x", "text"))
    )
    padding = '<t:table-cell t:number-columns-repeated="16000"/>'
    body = "".join(f"<t:table-row>{''.join(map(cell, row))}{padding}</t:table-row>" for row in rows)
    body += f'<t:table-row t:number-rows-repeated="1048000">{padding}</t:table-row>'
    content = (
        f'<o:document-content {spaces}><t:table t:name="a">{body}</t:table></o:document-content>'
    )
    return zipped({"mimetype": "", "content.xml": content})


ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]
FILES = {
    "csv": CSV,
    "utf-16": CSV.decode().replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CSV, mtime=0),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"a/log.csv": CSV, "__MACOSX/._log.csv": "", "README.md": "Losses"}),
    "xlsx": xlsx(ROWS),
    "zipped xlsx": zipped({"log.xlsx": xlsx(ROWS)}),
    "renamed part": zipped(
        {
            name.replace("workbook.xml", "workbook7.xml"): part.read(name).replace(
                b"workbook.xml", b"workbook7.xml"
            )
            for part in [zipfile.ZipFile(io.BytesIO(xlsx(ROWS)))]
            for name in part.namelist()
        }
    ),
    "strict": edited(
        xlsx(ROWS),
        *(
            (b"schemas.openxmlformats.org/%s/2006" % name, b"purl.oclc.org/ooxml/%s" % name)
            for name in (b"spreadsheetml", b"officeDocument")
        ),
    ),
    "ods": ods(ROWS),
    "parquet": TABLE.set_index("date").to_parquet(),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_table(name):
    assert read(FILES[name]).to_dict("list") == TABLE.to_dict("list")


def test_archives_of_several_files_and_of_too_many_bytes(monkeypatch):
    data = zipped({"gross.csv": "x\n1\n", "net.csv": CSV})
    with pytest.raises(ValueError, match=r"several files.*--sheet gross\.csv"):
        read(data)
    assert len(read(data, sheet="net.csv")) == 3
    monkeypatch.setattr(archives, "MAX_BYTES", 50)
    with pytest.raises(ValueError, match="50 bytes when unpacked"):
        read(FILES["gzip"])


@pytest.mark.parametrize("shown", ["#WERT!", "#¿NOMBRE?", "#ЗНАЧ!", "Erreur :511", "エラー:502"])
def test_an_error_stored_as_zero_is_no_zero_in_any_language(shown):
    rows = [["year", "loss"], [2020, 5], [2021, ValueError(shown)], [2022, ValueError("0,00 €")]]
    assert read(ods(rows))["loss"].tolist() == [5, shown, 0]


def test_narrow_floats_are_read_as_they_were_written():
    written = np.random.default_rng(1).integers(1, 999_999, 2000) / 10.0 ** (np.arange(2000) % 7)
    table = pd.DataFrame({"loss": written, "other": written / 3}, dtype="float32")
    found = read(table.to_parquet())
    np.testing.assert_array_equal(found["loss"], written)
    np.testing.assert_array_equal(found["other"].astype("float32"), table["other"])


def test_parquet_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"lossbayes\[parquet\]"):
        read(FILES["parquet"])


@pytest.mark.parametrize(
    ("name", "texts", "expected"),
    [
        ("x", ["35K", "0", "2.6M", "0.25k", "900"], [35e3, 0, 2.6e6, 250, 900]),
        ("x", ["1,7 Mio. €", "420 Tsd. €"], [1.7e6, 420e3]),
        ("x", ["3億円", "1.5万円"], [3e8, 15e3]),
        ("loss", ["1.1m", "(0.3bn)"], [1.1e6, -3e8]),
        ("loss", ["1.1m", "2.4m", "3.5"], [1.1e6, 2.4e6, "3.5"]),
        ("depth", ["1.1m", "2.4m"], ["1.1m", "2.4m"]),
        ("lag", ["12M", "24M"], ["12M", "24M"]),
    ],
)
def test_suffixes(name, texts, expected):
    assert read(f"a;{name}\n" + "".join(f"1;{text}\n" for text in texts))[name].tolist() == expected


@pytest.mark.parametrize("tags", ["#date,#cause,#value +chf", "Tag,Gefahr,Schaden"])
def test_a_second_row_of_names(tags):
    table = read(CSV.replace(b"\n", f"\n{tags}\n".encode(), 1))
    assert table.to_dict("list") == TABLE.to_dict("list")
    assert "line 2" in table.attrs["notes"][0]


def test_a_tag_in_a_name_is_not_html():
    assert len(read(CSV.replace(b"date", b"<i>date</i>"))) == 3


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (
            xlsx([["x"], [9], [7.5], [800]], ["#,##0 [$€-407]", '0.0\\ "€"', "[$£-809]0"]),
            [9, 7.5, "£800"],
        ),
        (ods([["x"], [(9, "EUR")], [(7.5, "EUR")], [(800, "GBP")]]), [9, 7.5, "GBP800"]),
        (xlsx([["x"], [0.07], [0.583], [48.5]], ["0%", "0.0%"]), [0.07, 0.583, "48.5"]),
        (xlsx([["x"], [58.3], [48.5]], ['0.0"%"']), [58.3, 48.5]),
        (xlsx([["x"], [44621]], [56]), [dt.datetime(2022, 3, 1)]),
        (xlsx([["date"], [43159]], epoch=CALENDAR_MAC_1904), [dt.datetime(2022, 3, 1)]),
    ],
    ids=["currency", "ods", "percent", "shown percent", "Japanese date", "1904"],
)
def test_number_formats_are_evidence(data, expected):
    assert read(data).iloc[:, 0].tolist() == expected


def test_old_workbooks():
    xlwt = pytest.importorskip("xlwt")
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("a")
    rows = [["a", "b"], [2.5, 7.5], [4.5, xlwt.Formula("A3*2")], [9e6, 1.5], [3.5, 6.0]]
    for r, row in enumerate(rows):
        for c, value in enumerate(row):
            style = "yyyy-mm-dd" if value == 9e6 else "General"
            sheet.write(r, c, value, xlwt.easyxf(num_format_str=style))
    book.save(file)
    table = read(file.getvalue())
    assert table["a"][2] == "#VALUE!"
    assert "Cell B3" in table.attrs["warnings"][0]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 4, 30])
        data[at : at + size] = rng.choice(
            [
                b"",
                rng.randbytes(size),
                rng.randbytes(size),
                b"\xff" * size,
                b"9" * size,
                b'"',
                b"\n",
            ]
        )
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)


def damaged_inside(data, rng):
    """Damage one part of a zip archive, so that its checksum does not give it away."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    name = rng.choice(sorted(name for name in parts if "docProps" not in name))
    return zipped(parts | {name: damaged(parts[name], rng)})


XLS = (Path(__file__).parents[1] / "fixtures" / "excel97.xls").read_bytes()


@pytest.mark.parametrize(
    "name", ["csv", "utf-16", "gzip", "bzip2", "xz", "zip", "xlsx", "ods", "parquet", "xls"]
)
def test_a_damaged_file_gives_a_table_or_a_value_error(name):
    rng, whole, refused = random.Random(name), FILES.get(name, XLS), 0
    for _ in range(60):
        inside = whole.startswith(b"PK") and rng.random() < 0.7
        try:
            assert len(read((damaged_inside if inside else damaged)(whole, rng))) > 0
        except ValueError as error:
            assert str(error).startswith("cannot read")
            refused += 1
    assert refused


def test_a_loop_in_an_old_workbook_is_refused():
    short_stream = SimpleNamespace(etype=2, tot_size=100, first_SID=0)
    document = SimpleNamespace(dirlist=[short_stream], min_size_std_stream=4096, SSAT=[1, -2])
    excel._check_sectors(document)
    document.SSAT = [1, 0]
    with pytest.raises(ValueError, match="loop"):
        excel._check_sectors(document)


def long_file(rng):
    mark, quote = rng.choice(",,;\t"), rng.choice(["{}", '"{}"'])
    makers = {
        "date": lambda: f"20{rng.randint(10, 20)}-0{rng.randint(1, 9)}-1{rng.randint(0, 9)}",
        "seen": lambda: f"2021-03-{rng.randint(10, 28)} 1{rng.randint(0, 9)}:{rng.randint(10, 59)}",
        "remark": lambda: f"file x{rng.randint(1, 10**6)}y ",
        "claim_id": lambda: str(rng.randint(1, 10**6)),
        "peril": lambda: quote.format(rng.choice(["hail", "frost", "grêle"])),
        "loss": lambda: str(round(rng.lognormvariate(5, 2), rng.choice([2, 2, 14]))),
        "paid": lambda: str(rng.randint(0, 999)),
    }
    names = rng.sample(list(makers), rng.randint(2, 5))
    rows = [[makers[name]() for name in names] for _ in range(900)]
    odd = ["", "NA", "tbc", "007", "1.234", " 5 ", '"1,5"', '"a"b', '"a\nb"', f"1{mark}2", "Total"]
    for _ in range(rng.choice([0, 1, 1, 2])):
        rng.choice(rows)[rng.randrange(len(names))] = rng.choice(odd)
    if rng.random() < 0.3:
        rows.insert(450, rng.choice([names, [""], [""] * len(names), ["# checked"], rows[0][1:]]))
    lines = [*rng.choice([[], ["Losses", ""]]), *map(mark.join, [names, *rows])]
    lines += rng.choice([[], [""], ["", "Source: ledger"]])
    return rng.choice(["\n", "\r\n"]).join(lines)


@pytest.mark.slow
def test_long_files_read_the_same_by_the_quick_way(monkeypatch):
    def outcome(text, threshold):
        monkeypatch.setattr(reader, "_LONG_TEXT", threshold)
        monkeypatch.setattr(values, "_LONG", threshold)
        try:
            table = read(text)
        except ValueError as error:
            return str(error)
        return table.to_csv(), table.dtypes.tolist(), table.attrs

    split, quick = reader.split_plain, []
    monkeypatch.setattr(reader, "split_plain", lambda *a: quick.append(split(*a)) or quick[-1])
    for seed in range(40):
        text = long_file(random.Random(seed))
        assert outcome(text, 0) == outcome(text, 10**9), seed
    assert sum(map(bool, quick)) > 15
