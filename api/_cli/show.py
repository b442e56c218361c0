"""The commands that work on saved fits."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lossbayes._cli.options import numbers, option
from lossbayes._cli.output import AsJson, CsvFolder, Details, Levels, OutFile, Output, ReportFile
from lossbayes._cli.status import exit_status
from lossbayes._cli.what_if import Ceded, Each, Given, Total, read_what_if


def show(
    file: Annotated[Path, typer.Argument(metavar="FIT.nc", help="A fit saved with --out.")],
    given: Given = None,
    each: Each = None,
    total: Total = None,
    ceded: Ceded = False,
    level: Levels = None,
    json: AsJson = False,
    out: OutFile = None,
    report: ReportFile = None,
    csv: CsvFolder = None,
    details: Details = False,
) -> None:
    """Print or report a saved fit, perhaps stressed or net of cover, without refitting."""
    with exit_status():
        output = Output(level, json, out, report, csv, details, inputs=[file])
        with output.working():
            from lossbayes._output.storage import load

            result = read_what_if(given, each, total, ceded).applied(load(file))
        output.deliver(result)


def combine(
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
    level: Levels = None,
    json: AsJson = False,
    out: OutFile = None,
    report: ReportFile = None,
    csv: CsvFolder = None,
    details: Details = False,
) -> None:
    """Add saved fits into one total, with the dependence that you state."""
    with exit_status():
        named = [("", "", text) if Path(text).exists() else text.rpartition("=") for text in files]
        paths = {name or Path(path).stem: Path(path) for name, _, path in named}
        if len(paths) < len(files):
            raise ValueError("two parts have one name; name them, as in motor=fit.nc")
        inputs = [*paths.values(), *[Path(correlation)] * Path(correlation).is_file()]
        output = Output(level, json, out, report, csv, details, inputs=inputs)
        with output.working():
            import lossbayes as lb

            parts, left = {name: lb.load(path) for name, path in paths.items()}, set(paths)
            for name, _, factor in (setting.rpartition("=") for setting in scaled or ()):
                if name not in left or len(factors := numbers(factor, "--scaled")) > 1:
                    raise ValueError(
                        f"--scaled takes NAME=FACTOR, once for any of {', '.join(paths)}, with no "
                        f"thousands separators; got {name}={factor}"
                    )
                parts[name] = parts[name].scaled(factors[0])
                left.remove(name)
            whole = lb.combine(
                parts, correlation=_correlation(correlation), nu=nu, random_seed=seed
            )
            result = read_what_if(given, None, total, ceded).applied(whole)
        output.deliver(result)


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
