"""A small result and command, for testing what the three models share.

Run as a script, it is a command line with the one command `toy`.
"""

import signal
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer
import xarray as xr

from lossbayes import RiskWarning
from lossbayes._cli import build_app
from lossbayes._cli.command import as_command
from lossbayes._output.digest import Digest, Plot, Table
from lossbayes._result import Result

AWKWARD_NAMES = ["火災/地震", "<script>alert(1)</script>", "=1+1", "[bold]x[/red]", "$a_$b^", "007"]


@dataclass(frozen=True, repr=False)
class Toy(Result):
    """The empirical quantiles of a table's columns."""

    _kind = "toy"

    losses: pd.DataFrame
    warnings: tuple = ()
    partial: bool = False

    def _digest(self, levels):
        risk = self.losses.quantile(list(levels)).T.rename(columns=str).rename_axis("cell")
        odd = pd.DataFrame({"value": [np.inf, -np.inf, np.nan]})
        return Digest(
            title="Toy losses",
            headline="Largest loss",
            value=self.losses.max().max(),
            warnings=self.warnings,
            tables=[Table("risk", "Risk", risk, "A note."), Table("odd", "Odd", odd, detail=True)],
            assumptions=["Rows are independent."],
            plots=[Plot("Mean by cell", self._plot)],
            settings={"random_seed": np.int64(1234567), "levels": levels},
        )

    def _plot(self):
        from lossbayes.diagnostics._style import label, new_figure

        figure, axes = new_figure()
        axes.barh([label(name) for name in self.losses], self.losses.mean())
        return figure

    def _to_saved(self):
        draws = (("chain", "draw", "cell"), self.losses.to_numpy()[None])
        posterior = xr.Dataset({"loss": draws}, {"cell": list(self.losses)})
        return {"posterior": posterior}, {"warnings": self.warnings}

    @classmethod
    def _from_saved(cls, groups, values):
        loss = groups["posterior"]["loss"]
        losses = pd.DataFrame(loss.values[0], columns=loss["cell"].values.tolist())
        return cls(losses, tuple(values["warnings"]))


def awkward_toy(warnings=()):
    losses = np.random.default_rng(1).lognormal(7, 1, size=(300, len(AWKWARD_NAMES)))
    return Toy(pd.DataFrame(losses, columns=AWKWARD_NAMES), warnings)


def toy(
    table: "pd.DataFrame",
    levels: "list[float]",
    act: Annotated[str, typer.Option()] = "",
    extra: "Annotated[Path | None, typer.Option()]" = None,
) -> "Toy":
    """Fit the toy."""
    print(f"working at {levels}")
    table.attrs.setdefault("notes", []).append("Used every column.")
    if act == "interrupt":
        signal.raise_signal(signal.SIGINT)
    if act == "crash":
        raise KeyError("oops")
    if act == "doubt":
        warnings.warn("Too few rows.", RiskWarning, stacklevel=2)
        warnings.warn("Raised only.", RiskWarning, stacklevel=2)
    return Toy(table, ("Too few rows.",) * (act == "doubt"), partial=act == "partial")


def toy_app():
    app = build_app()
    app.command("toy")(as_command(toy))
    return app


if __name__ == "__main__":
    toy_app()()
