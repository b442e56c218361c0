"""The commands that work on saved fits."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.options import numbers, option
from lossbayes._cli.output import Output
from lossbayes._cli.what_if import Ceded, Each, Given, Total, read_what_if

if TYPE_CHECKING:
    from lossbayes._result import Result


def show(
    output: Output,
    file: Annotated[Path, typer.Argument(metavar="FIT.nc", help="A fit saved with --out.")],
    given: Given = None,
    each: Each = None,
    total: Total = None,
    ceded: Ceded = False,
) -> "Result":
    """Print or report a saved fit, perhaps stressed or net of cover, without refitting."""
    from lossbayes._output.storage import load

    return read_what_if(given, each, total, ceded).applied(load(output.reading(file)))


def explain_change(
    output: Output,
    old: Annotated[Path, typer.Argument(metavar="OLD.nc", help="The earlier fit.")],
    new: Annotated[Path, typer.Argument(metavar="NEW.nc", help="The later fit.")],
    progressbar: Annotated[bool, typer.Option(help="Show progress on standard error.")] = True,
) -> "Result":
    """Say why the VaR moved from one saved fit to another, step by step."""
    import lossbayes as lb
    from lossbayes.numerics._checks import headline_level

    if output.has_several_levels:
        raise ValueError("explain-change takes one --level; run it once for each")
    fits = [lb.load(output.reading(path)) for path in (old, new)]
    for path, fit in zip((old, new), fits, strict=True):
        if not hasattr(fit, "validate"):
            raise ValueError(f"{path} holds a {type(fit).__name__}, which has no VaR of its own")
    return lb.explain_change(
        fits[0], fits[1], headline_level(output.levels), progressbar=progressbar
    )


def combine(
    output: Output,
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="[NAME=]FIT.nc...", help="Saved fits; a name is by default the file's."
        ),
    ],
    correlation: Annotated[
        str,
        option("VALUE", "One number for all pairs, 'independent', or a table that holds a matrix."),
    ],
    nu: Annotated[
        float, option("NUMBER", "The t copula's degrees of freedom; inf for Gaussian.")
    ] = 4,
    scaled: Annotated[
        list[str] | None, option("NAME=FACTOR", "Multiply a part, as a ratio by its premium.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option("--seed", "--random-seed", help="Makes the result repeatable.")
    ] = None,
    given: Given = None,
    total: Total = None,
    ceded: Ceded = False,
) -> "Result":
    """Add saved fits into one total, with the dependence that you state."""
    import lossbayes as lb

    named = [("", "", text) if Path(text).exists() else text.rpartition("=") for text in files]
    paths = {name or Path(path).stem: output.reading(Path(path)) for name, _, path in named}
    if len(paths) < len(files):
        raise ValueError("two parts have one name; name them, as in motor=fit.nc")
    if Path(correlation).is_file():
        output.reading(Path(correlation))
    parts, left = {name: lb.load(path) for name, path in paths.items()}, set(paths)
    for name, _, factor in (setting.rpartition("=") for setting in scaled or ()):
        if name not in left or len(factors := numbers(factor, "--scaled")) > 1:
            raise ValueError(
                f"--scaled takes NAME=FACTOR, once for any of {', '.join(paths)}, with no "
                f"thousands separators; got {name}={factor}"
            )
        parts[name] = parts[name].scaled(factors[0])
        left.remove(name)
    whole = lb.combine(parts, correlation=_correlation(correlation), nu=nu, random_seed=seed)
    return read_what_if(given, None, total, ceded).applied(whole)


def _correlation(text: str) -> Any:
    if not Path(text).is_file():
        try:
            return float(text)
        except ValueError:
            return text
    from lossbayes.data._read.table import read_table

    table = read_table(text)
    return (
        table.set_index(table.columns[0])
        if table.shape[1] > len(table)
        else table.set_axis(table.columns)
    )
