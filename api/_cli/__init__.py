"""The command line. Nothing here imports NumPy or pandas until a command runs."""

from __future__ import annotations

import importlib
import importlib.util
from collections.abc import Sequence
from typing import Annotated

import typer

from lossbayes._cli._command import as_command
from lossbayes._cli._show import show


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"lossbayes {version('lossbayes')}")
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
    for name in ("vine", "ratio", "present_value"):
        if importlib.util.find_spec(f"lossbayes._cli._{name}"):
            function = getattr(importlib.import_module(f"lossbayes._cli._{name}"), name)
            app.command(name.replace("_", "-"))(as_command(function))
    app.command()(show)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `lossbayes` command, and exit with its status."""
    build_app()(args=arguments, prog_name="lossbayes")
