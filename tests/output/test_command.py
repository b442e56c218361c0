"""What every command shares, tried through a toy command."""

import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from typer.testing import CliRunner

import lossbayes as lb
from lossbayes._output import storage as _storage
from tests.output import toy_result

TABLE = "fire,[bold]flood\n1.5,20\n2.5,30\n4.5,1250\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LOSSBAYES_TRACEBACK", raising=False)
    monkeypatch.setitem(_storage._KINDS, "toy", "tests.output.toy_result:Toy")
    Path("risk.csv").write_text(TABLE)


def run(line, stdin=None):
    return CliRunner().invoke(toy_result.toy_app(), line.split(), stdin, catch_exceptions=False)


def run_process(line, **streams):
    command = [sys.executable, toy_result.__file__, *line.split()]
    return subprocess.run(command, text=True, timeout=120, **streams)


def test_version():
    assert run("--version").stdout == f"lossbayes {version('lossbayes')}\n"


def test_warnings_stand_beside_the_figure_and_on_standard_error():
    done = run("toy risk.csv --act doubt")
    assert done.exit_code == 0
    assert "Largest loss: 1,250\nWarning: Too few rows.\nWarning: Raised only.\n" in done.stdout
    assert done.stderr.count("Too few rows.") == 1
    assert "[bold]flood" in done.stdout


def test_warnings_are_not_doubled_where_both_streams_meet():
    done = run_process("toy risk.csv --act doubt", stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert done.stdout.count("Too few rows.") == 1


def test_json_is_alone_on_standard_output():
    done = run("toy - --json --act doubt --level 0.5 --level 0.75", stdin=TABLE)
    document = json.loads(done.stdout, parse_constant=pytest.fail)
    assert document["tables"]["risk"][0] == {"cell": "fire", "0.5": 2.5, "0.75": 3.5}
    assert document["warnings"] == ["Too few rows.", "Raised only."]
    assert document["source"] == "standard input"
    assert "working at (0.5, 0.75)" in done.stderr
    assert "Too few rows." in done.stderr


def test_details_prints_the_long_tables_too():
    brief, full = run("toy risk.csv --out fit.nc").stdout, run("toy risk.csv --details").stdout
    assert "--details" in brief
    assert "-inf" not in brief
    assert "-inf" in full
    assert run("show fit.nc --details").stdout == full


def test_show_repeats_a_saved_fit_with_its_notes():
    first = run("toy risk.csv --out fit.nc --csv tables")
    again = run("show fit.nc --report page.html")
    assert again.stdout == first.stdout
    assert "Used every column." in again.stdout
    assert "from risk.csv" in Path("page.html").read_text(encoding="utf-8")
    assert Path("tables/risk.csv").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("toy", "give a FILE"),
        ("toy absent.csv", "absent.csv"),
        ("toy risk.csv --example x", "not both"),
        ("toy --example nothing", "no example 'nothing'"),
        ("toy --example x --date-order dmy", "--date-order applies only to a FILE"),
        ("toy risk.csv --level 99", "for 99% write 0.99"),
        ("toy risk.csv --out no/fit.nc", "no folder"),
        ("toy risk.csv --out ./risk.csv", "an input file"),
        ("toy risk.csv --extra more.csv --report more.csv", "an input file"),
        ("toy risk.csv --out x --report x", "given to --out"),
        ("toy risk.csv --csv risk.csv/tables", "not a folder"),
        ("toy risk.csv --report -", "needs a path"),
        ("show risk.csv", "not a saved lossbayes result"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(line, words):
    done = run(line)
    assert (done.exit_code, done.stdout) == (1, "")
    [message] = done.stderr.splitlines()
    assert message.startswith("Error: ")
    assert words in message


def test_a_table_never_overwrites_the_input_and_the_fit_is_not_lost():
    done = run("toy risk.csv --csv . --out fit.nc")
    assert done.exit_code == 1
    assert Path("risk.csv").read_text() == TABLE
    assert "Largest loss" in done.stdout
    assert len(lb.load("fit.nc").losses) == 3


def test_an_unexpected_error_shows_its_traceback_only_on_request(monkeypatch):
    assert "Error: KeyError: 'oops'" in run("toy risk.csv --act crash").stderr
    monkeypatch.setenv("LOSSBAYES_TRACEBACK", "1")
    with pytest.raises(KeyError):
        run("toy risk.csv --act crash")


@pytest.mark.parametrize(("act", "kept"), [("interrupt", False), ("partial", True)])
def test_ctrl_c_exits_with_130(act, kept):
    done = run(f"toy risk.csv --act {act} --out fit.nc")
    assert done.exit_code == 130
    assert done.stderr.splitlines()[-1].startswith("Interrupted")
    assert Path("fit.nc").exists() == ("Largest loss" in done.stdout) == kept


@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe otherwise")
def test_a_broken_pipe_is_quiet_and_files_are_still_written():
    reader, writer = os.pipe()
    os.close(reader)
    done = run_process("toy risk.csv --csv tables", stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 141
    assert done.stderr.splitlines() == ["working at (0.95, 0.99, 0.999)"]
    assert Path("tables/risk.csv").exists()
