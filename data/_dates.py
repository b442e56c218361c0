"""Dates as people write them."""

from __future__ import annotations

import calendar
import contextlib
import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence

from lossbayes.data._numbers import normalise
from lossbayes.data._wording import option, quote

DATE_ORDERS = ("dmy", "mdy", "ymd")
Readings = dict[str, dt.datetime]  # a date under each order of day, month and year that fits

_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
ERAS = {"令和": 2018, "R": 2018, "平成": 1988, "H": 1988, "昭和": 1925, "S": 1925}
_TIME = re.compile(
    r"(?:T|,? +|:)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?"
    r" ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
# Two short cuts, for the many values that are plainly no date or plainly one.
_THREE_PARTS = re.compile(r"\d\D+\d+\D+\d|[^\W\d]{2}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][01]\d:\d\d:\d\d)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|\([月火水木金土日]\)$", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})(?:([-/.])|年) ?(\d\d?)(?:\2|月) ?(\d\d?)日?")
_ERA = re.compile(rf"({'|'.join(ERAS)}) ?(\d\d?|元)[年./](\d\d?)[月./](\d\d?)日?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_NAME, _DAY = r"(?P<month>[^\W\d]{3,10})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_NAMED = (
    re.compile(rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{_NAME}[-/ ]{_DAY},?[-/ ](?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}"),
)
_SPANS = (
    re.compile(r"(?P<year>\d{4})"),
    re.compile(r"(?P<year>\d{4})[-/年M](?P<month>\d\d?)月?"),
    re.compile(r"(?P<month>\d\d?)[-/.](?P<year>\d{4})"),
    re.compile(rf"{_NAME}[-/ ]?'?(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{_NAME}"),
    re.compile(r"(?P<year>\d{4})[- ]?[Qq](?P<quarter>[1-4])"),
    re.compile(r"[Qq](?P<quarter>[1-4])[-/ ](?P<year>\d{4})"),
)


def month_number(text: str) -> int:
    """Return the number of a month given as digits or by name, or 0."""
    if text.isdecimal():
        return int(text)
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(text.casefold()) for name in names.split())
    ]
    return found[0] if len(found) == 1 else 0


def full_year(text: str) -> int:
    """Return a year given with four digits, or with two for 1969 to 2068."""
    return int(text) if len(text) == 4 else int(text) + (1900 if int(text) >= 69 else 2000)


def _fields(text: str) -> dict[str, tuple[int, int, int]] | None:
    """Return year, month and day under each order that the spelling allows."""
    if m := _YEAR_FIRST.fullmatch(text):
        return dict.fromkeys(DATE_ORDERS, (int(m[1]), int(m[3]), int(m[4])))
    if m := _ERA.fullmatch(text):
        year = ERAS[m[1]] + int(m[2].replace("元", "1"))
        return dict.fromkeys(DATE_ORDERS, (year, int(m[3]), int(m[4])))
    if m := _YEAR_LAST.fullmatch(text):
        first, second, year = int(m[1]), int(m[3]), full_year(m[4])
        fields = {"dmy": (year, second, first), "mdy": (year, first, second)}
        if len(m[1]) == len(m[4]) == 2:
            fields["ymd"] = (full_year(m[1]), second, int(m[4]))
        return fields
    for form in _NAMED:
        if (m := form.fullmatch(text)) and (month := month_number(m["month"])):
            return dict.fromkeys(DATE_ORDERS, (full_year(m["year"]), month, int(m["day"])))
    return None


def parse_date(text: str) -> Readings:
    """Read text as a date. The clock time stays as written, whatever its zone."""
    if len(text) > 60 or not _THREE_PARTS.search(text):
        return {}
    if _ISO.fullmatch(text):
        with contextlib.suppress(ValueError):
            return dict.fromkeys(DATE_ORDERS, dt.datetime.fromisoformat(text))
    text = _WEEKDAY.sub("", normalise(text))
    hour = minute = second = 0
    if time := _TIME.search(text):
        hour, minute, second = int(time[1]), int(time[2]), int(time[3] or 0)
        if time[4]:
            hour = hour % 12 + 12 * (time[4].lower() == "pm")
        text = text[: time.start()]
    return {
        order: dt.datetime(year, month, day, hour, minute, second)
        for order, (year, month, day) in (_fields(text) or {}).items()
        if _exists(year, month, day) and hour < 24 and minute < 60 and second < 60
    }


def _exists(year: int, month: int, day: int) -> bool:
    return year > 0 and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]


def parse_span(text: str) -> tuple[dt.datetime, str] | None:
    """Read a year, quarter or month, such as 2024Q1 or Jan-24: its first day and its length."""
    for form in _SPANS:
        if m := form.fullmatch(normalise(text)):
            parts = m.groupdict()
            unit = next(unit for unit in ("month", "quarter", "year") if unit in parts)
            month = (
                month_number(m["month"])
                if unit == "month"
                else 3 * int(parts.get("quarter", 1)) - 2
            )
            if _exists(year := full_year(m["year"]), month, 1):
                return dt.datetime(year, month, 1), unit
    return None


def date_of_number(value: float, from_1904: bool = False) -> dt.datetime | None:
    """Read 20240131, or a spreadsheet's count of days such as 45322, as a date."""
    if 10_000 <= value < 80_000:
        epoch = dt.datetime(1904, 1, 1) if from_1904 else dt.datetime(1899, 12, 30)
        return epoch + dt.timedelta(seconds=round(value * 86_400))
    if 18_000_000 < value < 22_000_000 and value % 1 == 0:
        fields = int(value) // 10_000, int(value) // 100 % 100, int(value) % 100
        return dt.datetime(*fields) if _exists(*fields) else None
    return None


def fitting_orders(dates: Mapping[str, Readings]) -> list[str]:
    """Return the orders under which the most dates exist."""
    counts = {order: sum(order in each for each in dates.values()) for order in DATE_ORDERS}
    orders = [order for order, count in counts.items() if count == max(counts.values())]
    # No country writes the month first with points.
    if "dmy" in orders and "mdy" in orders and all(text.count(".") >= 2 for text in dates):
        orders.remove("mdy")
    return orders


def settle_order(
    dates: Mapping[str, Readings], orders: Sequence[str], place: Callable[[str], str]
) -> str:
    """Return one of the orders if they all give the same dates; otherwise ask for it."""
    for text, readings in dates.items():
        if len({readings.get(order) for order in orders}) > 1:
            choices = " or ".join(
                option("date_order", order)
                + (f" for {readings[order]:%d %B %Y}" if order in readings else "")
                for order in orders
            )
            raise ValueError(
                f"{place(text)}: the date {quote(text)} can be read in more than one way, and no "
                f"other date settles it; give {choices}"
            )
    return orders[0]
