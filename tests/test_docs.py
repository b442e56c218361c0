"""The examples in the README, the manual and the docstrings run."""

import doctest
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import lossbayes as lb
from lossbayes._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = [lb, lb.data, lb.diagnostics, lb.models, lb.numerics, lb.risk, lb.samplers]
PUBLIC = {
    name: getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if callable(getattr(package, name))
}
pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def short_chains(monkeypatch):
    """Examples show the default run; here they need only work."""
    from lossbayes._sampling import Settings

    check = Settings.__post_init__

    def shorten(settings):
        check(settings)
        settings.draws, settings.tune = min(settings.draws, 40), min(settings.tune, 40)
        settings.chains, settings.cores = min(settings.chains, 2), 1

    monkeypatch.setattr(Settings, "__post_init__", shorten)


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.splitlines():
            if line.startswith("lossbayes "):
                with pytest.raises(SystemExit) as stop:
                    main(shlex.split(line, comments=True)[1:])
                assert stop.value.code == 0, line


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_docstring_examples_run(name):
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"np": np, "pd": pd, "pm": pm, "xr": xr, **PUBLIC}, name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in PUBLIC if f"`{name}`" not in text] == []
