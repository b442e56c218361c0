"""`lossbayes show`."""

from pathlib import Path
from typing import Annotated

import typer

from lossbayes._cli.output import AsJson, CsvFolder, Details, Levels, Output, ReportFile
from lossbayes._cli.status import exit_status


def show(
    file: Annotated[Path, typer.Argument(metavar="FIT.nc", help="A fit saved with --out.")],
    level: Levels = None,
    json: AsJson = False,
    report: ReportFile = None,
    csv: CsvFolder = None,
    details: Details = False,
) -> None:
    """Print or report a saved fit, without refitting."""
    with exit_status():
        output = Output(level, json, None, report, csv, details, inputs=[file])
        with output.working():
            from lossbayes._output.storage import load

            result = load(file)
        output.deliver(result)
