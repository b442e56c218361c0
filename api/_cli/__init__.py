"""The command line. Nothing here imports NumPy or pandas until a command runs."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Sequence
from typing import Annotated

import typer

from lossbayes._cli.command import Command, as_command, as_reader, on_saved_fits
from lossbayes._cli.events import events
from lossbayes._cli.hazards import present_value
from lossbayes._cli.inspection import inspect
from lossbayes._cli.ratio import ratio
from lossbayes._cli.show import combine, explain_change, show
from lossbayes._cli.vine import vine


def _print_version(wanted: bool) -> None:
    if wanted:
        from lossbayes import __version__

        print(f"lossbayes {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Value at risk from little data, with the uncertainty of parameters and model in it.

    Try: lossbayes vine --example health
    """


def build_app() -> typer.Typer:
    """Assemble the commands."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        # Plain help starts faster, and takes no brackets for markup.
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for function in (vine, ratio, present_value, events):
        app.command(function.__name__.replace("_", "-"), cls=Command)(as_command(function))
    app.command("inspect", cls=Command)(as_reader(inspect))
    app.command("show", cls=Command)(on_saved_fits(show))
    app.command("combine", cls=Command)(on_saved_fits(combine))
    app.command("explain-change", cls=Command)(on_saved_fits(explain_change, "validate"))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `lossbayes` command, and exit with its status."""
    if arguments is None:
        # Importing PyMC makes a great many objects that last, which the collector would search
        # again and again, and once more at exit.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    build_app()(args=arguments, prog_name="lossbayes")
