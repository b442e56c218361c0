"""Declaring a command's own options, and reading lists from them."""

from collections.abc import Callable
from typing import Any

import typer


def option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description)


def names(given: list[str] | None, whole: Any) -> list[str] | None:
    """Split lists at commas, but not a name that has one in it."""
    known = {str(name).casefold() for name in whole}
    parts = ([text] if text.casefold() in known else text.split(",") for text in given or ())
    return [name.strip() for listed in parts for name in listed] or None


def numbers(text: str, name: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} must be numbers separated by commas, got {text!r}") from None


def by_name(settings: list[str], read: Callable[[str], Any]) -> Any:
    """One VALUE for every column, or a dict if any setting is NAME=VALUE."""
    from lossbayes.data._margins.table import OTHER_COLUMNS

    chosen = {}
    given: dict[str, str] = {}
    for setting in settings:
        column, _, text = setting.rpartition("=")
        if (earlier := given.setdefault(column, setting)) != setting:
            raise ValueError(
                f"{earlier!r} and {setting!r} set one option twice; keep one, or give each to its "
                "own column as NAME=VALUE"
            )
        chosen[column or OTHER_COLUMNS] = read(text)
    return chosen[OTHER_COLUMNS] if list(chosen) == [OTHER_COLUMNS] else chosen
