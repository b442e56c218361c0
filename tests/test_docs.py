"""The examples in the README, the manual and the docstrings run, to the end of their sampling."""

import doctest
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.step_methods.compound import BlockedStep

import lossbayes as lb
from lossbayes._cli import main
from lossbayes._sampling import Settings

DRAWS = 40
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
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


class Recipes:
    """Shortens every run, and samples each model and step that an example only builds."""

    def __init__(self, monkeypatch):
        self.namespace = {"__name__": "example"}
        self.opened, self.sampled = [], []
        check, sample, enter = Settings.__post_init__, pm.sample, pm.Model.__enter__

        def shorten(settings):
            check(settings)
            settings.draws, settings.tune = min(settings.draws, DRAWS), min(settings.tune, DRAWS)
            settings.chains, settings.cores = min(settings.chains, 2), 1

        def short_sample(draws=DRAWS, **options):
            options |= {"tune": DRAWS, "chains": 2, "cores": 1, "progressbar": False}
            idata = sample(min(draws, DRAWS), **{"random_seed": 1} | options)
            assert idata["posterior"].sizes["draw"] == min(draws, DRAWS)
            steps = options.get("step") or []
            self.sampled += [pm.modelcontext(options.get("model")), *np.ravel(steps)]
            return idata

        def note(model):
            if sys._getframe(1).f_globals is self.namespace:
                self.opened.append(model)
            return enter(model)

        monkeypatch.setattr(Settings, "__post_init__", shorten)
        monkeypatch.setattr(pm, "sample", short_sample)
        monkeypatch.setattr(pm.Model, "__enter__", note)

    def sample_the_rest(self):
        values = [*self.opened, *self.namespace.values()]
        steps = [value for value in values if isinstance(value, BlockedStep)]
        for model in dict.fromkeys(value for value in values if isinstance(value, pm.Model)):
            own = [s for s in steps if s not in self.sampled and {*s.vars} <= {*model.value_vars}]
            if model.free_RVs and (own or model not in self.sampled):
                pm.sample(model=model, step=own or None, compute_convergence_checks=False)


@pytest.fixture
def recipes(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("docs").mkdir()
    for name in "losses.xlsx", "motor.csv":
        shutil.copy(ROOT / "docs" / name, "docs")
    return Recipes(monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, recipes):
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), recipes.namespace)
            recipes.sample_the_rest()
            continue
        for line in code.splitlines():
            if line.startswith("lossbayes "):
                with pytest.raises(SystemExit) as stop:
                    main(shlex.split(line, comments=True)[1:])
                assert stop.value.code == 0, line


def docstrings():
    """Yield each public docstring that has an example, those of methods too."""
    for name, item in PUBLIC.items():
        members = vars(item).items() if inspect.isclass(item) else ()
        for place, value in [(name, item), *((f"{name}.{key}", v) for key, v in members)]:
            if ">>>" in (text := getattr(value, "__doc__", None) or ""):
                slow = re.search(r"pm\.|_model\(|_vine\(", text)
                yield pytest.param(text, id=place, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.slow
@pytest.mark.parametrize("text", list(docstrings()))
def test_docstring_examples_run(text, recipes):
    names = {"np": np, "pd": pd, "pm": pm, "xr": xr, "lb": lb, **PUBLIC}
    example = doctest.DocTestParser().get_doctest(text, names, "example", None, 0)
    recipes.namespace = example.globs
    assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0
    recipes.sample_the_rest()


def test_a_recipe_that_builds_but_cannot_sample_fails(recipes):
    recipes.namespace["pm"] = pm
    exec("with pm.Model(): pm.Normal('a')", recipes.namespace)
    recipes.opened[0].logp = lambda *_, **__: 1 / 0
    with pytest.raises(ZeroDivisionError):
        recipes.sample_the_rest()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in PUBLIC if f"`{name}`" not in text] == []
