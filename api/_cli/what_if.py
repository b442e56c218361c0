"""The options for stress tests and layers, which the commands share."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from lossbayes._cli.options import numbers, option

if TYPE_CHECKING:
    from lossbayes._result import Result

_TERMS = "ATTACHMENT[,LIMIT[,SHARE]]"
_TREATY = ("aggregate_deductible", "reinstatements", "reinstatement_rates", "premium", "indexed")
Given = Annotated[
    list[str] | None,
    option("CELL=LOW:HIGH", "A stress: a value, or a range with either end left open; repeatable."),
]
Each = Annotated[
    list[str] | None,
    option(
        "LAYER",
        f"{_TERMS}: a layer on each event or row; repeat it for a tower. NAME=LAYER is for one "
        f"cell. A treaty adds terms, as in 5,10,reinstatements=2: {', '.join(_TREATY)}.",
    ),
]
Total = Annotated[
    list[str] | None, option("LAYER", f"{_TERMS}: a layer on the total; repeat it for a tower.")
]
Ceded = Annotated[bool, typer.Option("--ceded", help="Show what the layers pay, not what is left.")]


class WhatIfOptions(NamedTuple):
    """The arguments of `given`, and of `net` or `ceded`."""

    conditions: dict[str, Any]
    layers: dict[str, Any]
    ceded: bool

    def check_cells(self, cells: Sequence[str]) -> None:
        """Find a mistake before a fit is made for it."""
        from lossbayes._vine.what_if import WhatIf
        from lossbayes.data._margins.table import by_column

        if self.conditions:
            WhatIf().given(self.conditions, cells)
        by_column(self.layers.get("each"), cells, "each", None)

    def applied(self, result: Any) -> "Result":
        if self.conditions:
            result = _method(result, "given", "--given")(self.conditions)
        if self.layers:
            result = _method(result, "ceded" if self.ceded else "net", "a layer")(**self.layers)
        return result


def read_what_if(
    given: list[str] | None, each: list[str] | None, total: list[str] | None, ceded: bool
) -> WhatIfOptions:
    towers: dict[str, list[Any]] = {}
    for setting in each or ():
        name, _, text = re.split(r",[a-z_-]+=", setting)[0].rpartition("=")
        text = setting[len(name) + 1 :] if name else setting
        towers.setdefault(name or "*", []).append(_layer(text, "--each"))
    layers: dict[str, Any] = {"each": towers["*"] if [*towers] == ["*"] else towers} if each else {}
    if total:
        layers["total"] = [_layer(text, "--total") for text in total]
    if ceded and not layers:
        raise ValueError("--ceded needs a layer, from --each or --total")
    conditions = {}
    for setting in given or ():
        cell, _, text = setting.rpartition("=")
        if not cell or cell in conditions:
            raise ValueError(
                f"--given takes each cell once, as fire=1e6: or theft=0; got {setting!r}"
            )
        conditions[cell] = _condition(text)
    return WhatIfOptions(conditions, layers, ceded)


def _condition(text: str) -> Any:
    try:
        ends = [float(end) if end.strip() else None for end in text.split(":")]
    except ValueError:
        raise ValueError(
            f"--given takes a number or LOW:HIGH after the cell, got {text!r}"
        ) from None
    return ends[0] if len(ends) == 1 else tuple(ends)


def _layer(text: str, name: str) -> Any:
    from lossbayes.numerics._layer import Layer

    text, *named = re.split(r",(?=[a-z_-]+=)", text)
    # 1,000,000 would read as three terms.
    if len(terms := numbers(text, name)) > 3 or any(
        len(t) == 3 and t.isdigit() and t[0] == "0" for t in text.split(",")[1:]
    ):
        raise ValueError(f"{name} takes {_TERMS}, with no thousands separators; got {text!r}")
    options: dict[str, Any] = {}
    for key, _, value in (each.replace("-", "_", 1).partition("=") for each in named):
        if key not in _TREATY or key in options:
            raise ValueError(f"{name} takes each of {', '.join(_TREATY)} once; got {key!r}")
        if key == "indexed":
            options[key] = {"true": True, "false": False}.get(value.lower(), value)
        else:
            values = numbers(value, f"{key} in {name}")
            options[key] = values if len(values) > 1 else values[0]
    return Layer(*terms, **options)


def _method(result: Any, name: str, what: str) -> Any:
    if not hasattr(result, name):
        raise ValueError(f"{what} does not apply to a {type(result).__name__}")
    return getattr(result, name)
