"""Turn a file's bytes into text, without guessing between code pages that both fit."""

from __future__ import annotations

import codecs
import re

from lossbayes.data._wording import option, quote

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 200_000
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿœ€£¥§°ºªµ²³«»¿¡·®™‘’“”„–—…\xa0]|[À-ÿ]{4}|(?<![A-Za-z])[À-ÿ]{3}|[ÃÂ][^\x00-\x7f]"
    r"|(?<![A-Za-z])[”’™…][^\s,;\"')]|[‘“„][^\x00-\x7fÀ-ÿ]"
)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode by the byte-order mark, else the given encoding, else the evidence in the bytes."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data)
    if encoding is None:
        if b"\0" in data:
            return data.decode("latin-1")  # refused later as not text
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError as error:
            return _decode_code_page(data, error.start, notes)
    try:
        # Windows writes Shift-JIS with extra characters, such as ① and ㈱.
        return data.decode("cp932" if codecs.lookup(encoding).name == "shift_jis" else encoding)
    except LookupError:
        raise ValueError(
            f"there is no encoding {encoding!r}; usual ones are utf-8, utf-16, cp1252 and shift_jis"
        ) from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"line {_line_of(data, error.start)} is not valid {encoding}; the file is damaged, "
            f"or needs another encoding, such as {option('encoding', 'cp1252')}"
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > min(len(data), 4000) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _line_of(data: bytes, position: int) -> int:
    return len((data[:position] + b".").splitlines())


def _decode_code_page(data: bytes, position: int, notes: list[str]) -> str:
    western, japanese = (data.decode(name, "replace") for name in ("cp1252", "cp932"))
    is_western = "\ufffd" not in western and not _NOT_WESTERN.search(
        western, position, position + _SAMPLE
    )
    is_japanese = "\ufffd" not in japanese and _looks_japanese(japanese)
    if is_western != is_japanese:
        notes.append(f"Read the text as {'Windows-1252' if is_western else 'Shift-JIS'}.")
        return western if is_western else japanese
    line = _line_of(data, position)
    raw = data.splitlines()[line - 1]
    raise ValueError(
        f"line {line} is not UTF-8, and its code page is unclear; give "
        f"{option('encoding', 'cp1252')} for {quote(raw.decode('cp1252', 'replace'))}, "
        f"{option('encoding', 'shift_jis')} for {quote(raw.decode('cp932', 'replace'))}, "
        "or the name of another encoding"
    )


def _looks_japanese(text: str) -> bool:
    """Western text read as Shift-JIS gives lone, rare kanji in the middle of Latin words."""
    start = re.search(r"[^\x00-\x7f]", text)
    text = text[max(start.start() - 1, 0) :][:_SAMPLE] if start else ""
    common = rare = 0
    for run in re.finditer(r"[^\x00-\x7f]+", text):
        neighbours = text[run.start() - 1 : run.start()] + text[run.end() : run.end() + 1]
        if len(run[0]) == 1 and re.search("[a-z]", neighbours):
            rare += 1
            continue
        for character in run[0]:
            lead = character.encode("cp932")[0]
            common += 0x81 <= lead <= 0x98  # kana, signs and the everyday kanji
            rare += lead == 0x80 or 0x98 < lead <= 0xA0 or lead >= 0xE0
    return common > 3 * rare
