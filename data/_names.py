"""What a column's name says about its content. Whole words count, never parts of words."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

from lossbayes.data._numbers import normalise


def vocabulary(text: str) -> frozenset[str]:
    """Return a set of words."""
    return frozenset(text.split())


LOSS = vocabulary(
    "loss losses amount amounts amt cost costs paid incurred damage damages indemnity severity "
    "payment payments schaden betrag montant 損失 損害 金額 損失額 損害額 保険金"
)
DATE = vocabulary("date datetime timestamp datum fecha 日付 年月日 発生日 発覚日 計上日 事故日")
YEAR = vocabulary("year yr ay uy uwy fy cy py jahr année annee año ano 年 年度")
PERIOD = YEAR | vocabulary(
    "period month quarter qtr week day time yyyymm monat quartal mois 月 年月 四半期 期 期間 週"
)
IDENTIFIER = vocabulary("id no nr number code key ref reference index idx zip 番号 コード")
COUNT = vocabulary("count counts cnt frequency freq anzahl 件数 人数")
EXPOSURE = vocabulary(
    "premium premiums prem exposure exposures payroll deductible prämie 保険料 gwp nep "
    "prämien prime primes prima primas premi premie"
)
RATIO = vocabulary("ratio ratios lr ulr schadenquote 損害率 比率")
TOTAL = vocabulary("total totals subtotal sum summe gesamt totaal totale 合計 総計 小計 総額")
CELL = vocabulary(
    "cell type category line lob peril hazard disaster class segment cause risk businessline "
    "セル 区分 種別 種類 分類 種目"
)
LIMIT = vocabulary("limit limits limite límite deckungssumme versicherungssumme plafond tiv 限度額")
OPEN = vocabulary(
    "open o op opened reopened reopen re r ro pending outstanding active offen ouvert abierto "
    "aberto aperto 未決 未払"
)
CLOSED = vocabulary(
    "closed close c cl reclosed settled final finalised finalized paid denied geschlossen erledigt "
    "clos fermé cerrado fechado chiuso gesloten 既決 完了"
)
_PLAIN_STATUS = vocabulary("open closed offen geschlossen ouvert clos abierto cerrado")
UNIT = vocabulary(
    "usd eur gbp jpy chf musd k m mn bn thousand thousands million millions pct percent in "
    "円 千円 万円 百万円 億円"
)

# Japanese has no spaces, and its compounds end in the word that says what they are.
_ENDINGS = sorted(
    (
        word
        for word in LOSS | DATE | PERIOD | IDENTIFIER | COUNT | EXPOSURE | RATIO | TOTAL | CELL
        if word >= "぀" and len(word) > 1
    ),
    key=len,
    reverse=True,
)


def words(label: Hashable) -> list[str]:
    """Split a name into lower-case words, without a trailing unit: 'GrossLoss (EUR)' has two."""
    text = re.sub(r"<([a-z]+)>(.*)</\1>", r"\2", normalise(str(label)))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[぀-鿿])(?=[A-Za-z])", " ", text)
    found: list[str] = []
    for word in re.findall(r"[^\W_]+", text.replace("#", " no ").casefold()):
        ending = next((ending for ending in _ENDINGS if word.endswith(ending)), "")
        found += filter(None, (word.removesuffix(ending), ending))
    while len(found) > 1 and found[-1] in UNIT:
        found.pop()
    return found


def name_key(name: Hashable) -> str:
    """Reduce a name to what matters in matching it: not case, width, spaces or underscores."""
    return re.sub(r"[\s_]+", " ", normalise(str(name))).casefold()


def spelling_key(name: Hashable) -> str:
    """Give one key to the spellings of a label, such as 'Fraud', 'fraud ' and 'fraud.'."""
    return name_key(name).rstrip(".")


def mentions(label: Hashable, wanted: frozenset[str]) -> bool:
    """Tell whether a name has one of some words."""
    return not wanted.isdisjoint(words(label))


def ends_in(label: Hashable, wanted: frozenset[str]) -> bool:
    """Tell whether the last word of a name is one of some words."""
    return not wanted.isdisjoint(words(label)[-1:])


def names_a_year(label: Hashable) -> bool:
    """Tell whether a name is a year, such as 2021 or AY 2021."""
    return bool(re.fullmatch(r"(?i)([acfu]y ?)?(19|20)\d\d(年度?)?", normalise(str(label))))


def are_years(labels: Sequence[Hashable]) -> bool:
    """Tell whether three or more names are all years, as when time runs across a table."""
    return len(labels) > 2 and all(map(names_a_year, labels))


def names_a_date(label: Hashable) -> bool:
    """Tell 'Begin Date' and 'date of loss' from 'paid to date'."""
    found = words(label)
    return "to" not in found and not DATE.isdisjoint(found[:1] + found[-1:])


def is_status(labels: Iterable[Hashable]) -> bool:
    """Tell whether some labels say that a claim is open or closed."""
    labels = list(labels)
    if any(name_key(label) in _PLAIN_STATUS for label in labels):
        return True
    found = {"".join(words(label)[:1]) for label in labels}
    # R and C alone may as well be residential and commercial.
    return found <= OPEN | CLOSED and bool(found & OPEN - {"r", "re"} or found & CLOSED - {"c"})
