"""Write tables in random dialects and read them back."""

import csv
import datetime as dt
import io
import random
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lossbayes.data._read.table import read_table

NAMES = {
    "cp1252": ["Schäden", "dégâts", "fire, major", "theft; other"],
    "cp932": ["火災", "システム障害", "事務ミス", "fraud"],
}
CURRENCIES = {"cp1252": ["${}", "{} €", "£{}"], "cp932": ["{}円", "￥{}"]}
DATE_FORMATS = {
    "%Y-%m-%d": "ymd",
    "%Y/%m/%d": "ymd",
    "%Y%m%d": "ymd",
    "%y/%m/%d": "ymd",
    "%d/%m/%Y": "dmy",
    "%d.%m.%Y": "dmy",
    "%d/%m/%y": "dmy",
    "%d %b %Y": "dmy",
    "%m/%d/%Y": "mdy",
    "%B %d, %Y": "mdy",
}
FULL_WIDTH = str.maketrans("0123456789.,%", "０１２３４５６７８９．，％")


def random_column(rng, size, script, decimal):
    """Return values, and the same as one column of a spreadsheet would show them."""
    places = rng.choice([0, 1, 2, 3, 3])
    thousands = rng.choice(["", "", " ", "'", "," if decimal == "." else "."])
    form = rng.choice(["{}", "{}", "{}", "{}%", rng.choice(CURRENCIES[script])])
    if decimal == "," and "€" not in form and "%" not in form:
        form = "{}"
    negative = rng.choice(["-{}", "({})"])
    wide = script == "cp932" and rng.random() < 0.3
    digits = rng.randint(2, 9)
    values, texts = [], []
    for _ in range(size):
        shown = Decimal(rng.randrange(-(10 ** (digits - 1)), 10**digits)).scaleb(-places)
        text = f"{abs(shown):,f}".translate({ord(","): thousands, ord("."): decimal})
        text = negative.format(form.format(text)) if shown < 0 else form.format(text)
        missing = bool(values) and rng.random() < 0.1
        values.append(None if missing else float(shown.scaleb(-2 * ("%" in form))))
        text = text.translate(FULL_WIDTH) if wide else text
        texts.append(rng.choice(["", "NA", "n/a", "#N/A"]) if missing else text)
    return values, texts


def random_file(seed):
    """Return a file's bytes, the table in it, and the options that describe it."""
    rng = random.Random(seed)
    script, delimiter = rng.choice(list(NAMES)), rng.choice(",;\t")
    # A comma-separated file is taken to have decimal points unless it shows otherwise.
    decimal = "." if delimiter == "," else rng.choice(".,")
    size, date_format = rng.randint(2, 12), rng.choice(list(DATE_FORMATS))
    dates = [dt.datetime(2001, 1, 1) + dt.timedelta(rng.randrange(9000)) for _ in range(size)]
    table, texts = {"date": dates}, {"date": [date.strftime(date_format) for date in dates]}
    if rng.random() < 0.5:
        table["cell"] = texts["cell"] = rng.choices(NAMES[script], k=size)
    for name in rng.sample(NAMES[script], rng.randint(1, 4)):
        table[name], texts[name] = random_column(rng, size, script, decimal)

    rows = [list(texts), *map(list, zip(*texts.values(), strict=True))]
    if rng.random() < 0.3:
        rows.append(["Total", *("" if name == "cell" else "999" for name in list(texts)[1:])])
    if rng.random() < 0.3:
        rows.insert(rng.randint(1, len(rows)), [])
    if rng.random() < 0.3:
        rows = [["Losses, by cell"], *[[]] * rng.randint(0, 2), *rows]
    if rng.random() < 0.2:
        rows += [[], ["Source: ledger"]]
    if rng.random() < 0.5:
        width = len(texts) + rng.randint(0, 2)
        margin = [""] * rng.randint(0, 1)
        rows = [margin + row + [""] * (width - len(row)) for row in rows]
    if rng.random() < 0.2:
        rows = [[f" {cell} " for cell in row] for row in rows]
    out, line_end = io.StringIO(), rng.choice(["\n", "\r\n", "\r"])
    if rng.random() < 0.2:
        out.write(f"sep={delimiter}{line_end}")
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(out, delimiter=delimiter, lineterminator=line_end, quoting=quoting).writerows(rows)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", script, script])
    options = {"decimal": decimal, "date_order": DATE_FORMATS[date_format], "encoding": encoding}
    return out.getvalue().encode(encoding), table, options


def contents(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def read_answering_questions(data, answers):
    """Read a file, giving an option only when the error asks for it."""
    options = {}
    while True:
        try:
            return read_table(io.BytesIO(data), **options), options
        except ValueError as error:
            asked = [key for key in answers if f"{key}=" in str(error) and key not in options]
            if not asked:
                raise
            options[asked[0]] = answers[asked[0]]


@pytest.mark.parametrize("first_seed", range(0, 1000, 250))
def test_random_dialects_read_back_exactly_and_mostly_unaided(first_seed):
    unaided = 0
    for seed in range(first_seed, first_seed + 250):
        data, expected, answers = random_file(seed)
        table, options = read_answering_questions(data, answers)
        assert contents(table) == expected, (seed, data)
        unaided += not options
    assert unaided > 250 * 0.7


@settings(max_examples=300, deadline=None)
@given(st.lists(st.sampled_from([*'01,,;\t\n\n".-%é年 ', "Total", "NA", "1/2/2024", "loss"])))
def test_any_text_gives_a_table_or_a_plain_error(pieces):
    try:
        table = read_table(io.StringIO("".join(pieces)))
    except ValueError as error:
        assert str(error).startswith(("cannot read the table: it ", "cannot read the table: line "))
    else:
        assert table.size > 0
