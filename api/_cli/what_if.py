"""The options for stress tests and layers, which the commands share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from lossbayes._cli.options import by_name, numbers, option

if TYPE_CHECKING:
    from lossbayes._result import Result

_TERMS = "ATTACHMENT[,LIMIT[,SHARE]]"
Given = Annotated[
    list[str] | None,
    option("CELL=LOW:HIGH", "A stress: a value, or a range with either end left open; repeatable."),
]
Each = Annotated[
    list[str] | None,
    option("LAYER", f"{_TERMS}: a layer on each event or row. NAME=LAYER is for one cell."),
]
Total = Annotated[str | None, option("LAYER", f"{_TERMS}: a layer on the total.")]
Ceded = Annotated[bool, typer.Option("--ceded", help="Show what the layers pay, not what is left.")]


class WhatIfOptions(NamedTuple):
    """The arguments of `given`, and of `net` or `ceded`."""

    conditions: dict[str, Any]
    layers: dict[str, Any]
    ceded: bool

    def check_cells(self, cells: Sequence[str]) -> None:
        """Find a mistake before a fit is made for it."""
        from lossbayes._vine.what_if import WhatIf

        if self.conditions:
            WhatIf().given(self.conditions, cells)
        if self.layers:
            WhatIf().covered(self.layers.get("each"), self.layers.get("total"), self.ceded, cells)

    def applied(self, result: Any) -> "Result":
        if self.conditions:
            result = _method(result, "given", "--given")(self.conditions)
        if self.layers:
            result = _method(result, "ceded" if self.ceded else "net", "a layer")(**self.layers)
        return result


def read_what_if(
    given: list[str] | None, each: list[str] | None, total: str | None, ceded: bool
) -> WhatIfOptions:
    covered = [setting.rpartition("=")[0] for setting in each or ()]
    if len(set(covered)) < len(covered):
        raise ValueError("--each takes one layer a cell; for more, save with --out and use show")
    layers = {"each": by_name(each, lambda text: _layer(text, "--each"))} if each else {}
    if total is not None:
        layers["total"] = _layer(total, "--total")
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

    # 1,000,000 would read as three terms.
    if len(terms := numbers(text, name)) > 3 or any(
        len(t) == 3 and t.isdigit() and t[0] == "0" for t in text.split(",")[1:]
    ):
        raise ValueError(f"{name} takes {_TERMS}, with no thousands separators; got {text!r}")
    return Layer(*terms)


def _method(result: Any, name: str, what: str) -> Any:
    if not hasattr(result, name):
        raise ValueError(f"{what} does not apply to a {type(result).__name__}")
    return getattr(result, name)
