"""No repeated option is dropped, and no command without a figure succeeds."""

import dataclasses
import math

import pytest
import typer
from typer.testing import CliRunner

from lossbayes._cli import build_app
from lossbayes._hazards.result import PresentValue


def run(line):
    return CliRunner().invoke(build_app(), line.split())


def test_every_option_that_takes_one_value_refuses_two():
    group, tried = typer.main.get_command(build_app()), 0
    for name, command in group.commands.items():
        for option in command.params:
            if option.param_type_name == "option" and not (option.multiple or option.is_flag):
                first, last = option.opts[0], option.opts[-1]
                with pytest.raises(Exception, match=f"{first} takes one value.*'1' and '2'"):
                    command.make_context(name, [first, "1", f"{last}=2"])
                tried += 1
    assert tried > 60


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ratio --example cas-industry --divide --no-divide", "--divide or --no-divide"),
        ("ratio --example cas-industry --credibility --priors nu=4 --priors nu=5", "nu twice"),
        ("vine --example thesis --bins 4 --bins 5", "'4' and '5' set one option twice"),
    ],
)
def test_other_repeats_are_refused(line, message):
    result = run(line)
    assert result.exit_code
    assert message in result.output


def test_a_repeat_that_agrees_is_harmless():
    assert not run(
        "present-value --example hazards --horizon 1 --horizon 1 --json --json"
    ).exit_code


def test_a_figure_that_is_no_number_fails_the_command(monkeypatch):
    digest = PresentValue._digest_at
    monkeypatch.setattr(
        PresentValue,
        "_digest_at",
        lambda *given: dataclasses.replace(digest(*given), value=math.nan),
    )
    result = run("present-value --example hazards --horizon 1")
    assert result.exit_code == 1
    assert "Error: there is no figure" in result.output
