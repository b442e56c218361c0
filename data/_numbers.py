"""Numbers and missing values as people write them."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

DASHES = frozenset({"-", "--", "---", "–", "—", "―", "ー", "−", "‐"})
_MISSING = DASHES | {
    *("", ".", "..", "...", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan"),
    *("nat", "null", "\\n", "none", "missing", "unknown", "(blank)", "#nv", "k.a.", "欠損", "不明"),
}

ANY_CURRENCY = "¤"
CURRENCY = (
    r"(?:US|AU|CA|NZ|HK|[ACRS])?\$|[¤€£¥₹₩₽₺₪฿円元\\]|"  # Shift-JIS stores ¥ as a backslash
    r"USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|kr\.?|zł"
)
_SAME_CURRENCY = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "円": "¥", "\\": "¥"}
POINT_CURRENCIES = frozenset("$£¥₹₩")
_UNIT = re.compile(rf"{CURRENCY}|%")
_SHAPE = re.compile(
    r"(?P<before>[^0-9.,]{0,10}?)(?P<digits>[.,]?[0-9](?:[0-9.,' ]{0,40}[0-9])?\.?)"
    r"(?:[eE](?P<exponent>[+-]?[0-9]{1,3}))?(?P<after>[^0-9]{0,10})"
)
_SIGNS = {
    ("", ""): "",
    ("+", ""): "",
    ("-", ""): "-",
    ("", "-"): "-",
    ("(", ")"): "-",
    ("▲", ""): "-",
    ("△", ""): "-",
}
_POWERS = {
    **dict.fromkeys(("k", "tsd", "thousand", "千"), 3),
    "万": 4,
    **dict.fromkeys(("m", "mm", "mn", "mio", "mln", "million", "millions", "百万"), 6),
    "億": 8,
    **dict.fromkeys(("b", "bn", "md", "mrd", "mld", "billion", "billions"), 9),
}
_SUFFIX = re.compile(
    rf"(?<=\d) ?((?i:{'|'.join(sorted(_POWERS, key=len, reverse=True))}))\.?(?=$|[ )]|{CURRENCY})"
)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None, "\ufeff": None})


def _digits_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of three, or India's lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}([{thousands}' ])\d{{3}}(?:\2\d{{3}})*"
    if thousands == ",":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    return re.compile(rf"(?P<whole>\d*|{grouped})(?:[{decimal}](?P<fraction>\d*))?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class Number(NamedTuple):
    """A written number: its value under each decimal mark that fits it, and its unit."""

    values: dict[str, float]
    unit: str

    @property
    def ambiguous(self) -> bool:
        """Whether the value depends on the decimal mark, as that of 1,234 does."""
        return len(set(self.values.values())) > 1


def normalise(text: str) -> str:
    """Turn full-width characters, odd spaces and typographic signs into plain ones."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return text.strip()


def currency_name(sign: str) -> str:
    """Give one name to the spellings of a currency, such as EUR and €."""
    return _SAME_CURRENCY.get(sign, sign)


def is_missing(text: str) -> bool:
    """Tell whether text is one of the usual spellings of a missing value."""
    return normalise(text).casefold() in _MISSING


def parse_scaled(text: str) -> tuple[Number, str] | None:
    """Read a number such as 1.4M, €12k or 3億円, and return its suffix too."""
    text = normalise(text)
    suffix = _SUFFIX.search(text)
    if suffix is None or (power := _POWERS.get(suffix[1].casefold())) is None:
        return None
    number = parse_number(text[: suffix.start()] + text[suffix.end() :], power)
    return (number, suffix[1]) if number and number.unit != "%" else None


def parse_number(text: str, power: int = 0) -> Number | None:
    """Read text as a number, times a power of ten; or return None."""
    text = normalise(text).removeprefix("'")
    shape = _SHAPE.fullmatch(text)
    if shape is None:
        return _parse_wordless(text)
    units = _UNIT.findall(f"{shape['before']} {shape['after']}")
    before, after = (_UNIT.sub("", shape[side]).replace(" ", "") for side in ("before", "after"))
    sign = _SIGNS.get((before, after))
    if sign is None or len(units) > 1:
        return None
    unit = currency_name(units[0]) if units else ""
    # Shifting the exponent gives 52.8% exactly the value of 0.528, which dividing does not.
    exponent = int(shape["exponent"] or 0) + power - 2 * (unit == "%")
    if shape["exponent"]:  # never grouped, so either mark is a decimal mark
        digits = _DIGITS["."].fullmatch(shape["digits"].replace(",", "."))
        readings = dict.fromkeys(_DIGITS, digits)
    else:
        readings = {mark: form.fullmatch(shape["digits"]) for mark, form in _DIGITS.items()}
    values = {
        mark: float(f"{sign}0{re.sub(r'[^0-9]', '', m['whole'])}.{m['fraction'] or 0}e{exponent}")
        for mark, m in readings.items()
        if m
    }
    return Number(values, unit) if values else None


def _parse_wordless(text: str) -> Number | None:
    """Read the numbers that have no digits: infinity, and the accounting format's zero."""
    if re.fullmatch(r"[+-]?(inf|infinity|∞)", text, re.IGNORECASE):
        return Number(dict.fromkeys(_DIGITS, float("-inf" if text[0] == "-" else "inf")), "")
    if re.fullmatch(rf"(?:{CURRENCY}) *-|- *(?:{CURRENCY})", text):
        return Number(dict.fromkeys(_DIGITS, 0.0), "")
    return None
