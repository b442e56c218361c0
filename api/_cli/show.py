"""`lossbayes show`."""

from pathlib import Path
from typing import Annotated

import typer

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
