"""What a user meets with caches that are empty, damaged or unwritable."""

import errno
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from lossbayes.numerics._compiled import cache, deferred, elementary, jit, vectors

FIT = """
import hashlib, warnings
import lossbayes as lb

warnings.simplefilter("ignore", lb.RiskWarning)
table = lb.example("health")[:300]
run = dict(draws=20, tune=40, chains=2, cores=1, random_seed=1, progressbar=False)
fit = lb.fit_vine(table, select=True, **run)
draws = [fit.idata["posterior"][name].values for name in ("rho", "nu", "bin_cdf")]
print(hashlib.sha256(b"".join(each.tobytes() for each in draws)).hexdigest())
print(fit.value_at_risk(0.9))
"""


@pytest.mark.slow
def test_the_first_fit_explains_its_pause_and_gives_the_draws_of_later_ones(tmp_path):
    first, later = (
        subprocess.run(
            [sys.executable, "-c", FIT],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count("First-time compilation") == 1
    assert later.stderr == ""
    assert first.stdout == later.stdout
    compiled = {path.name.partition(".")[0] for path in tmp_path.rglob("*.nbc")}
    assert "t" in compiled
    assert not compiled & {"formulas", "logit", "gaussian", "frank", "clayton", "gumbel", "joe"}


MODULE = """
from numba import types

from lossbayes.numerics._compiled.deferred import deferred
from lossbayes.numerics._compiled.jit import kernel, routine


@routine
def double(x):
    return 2.0 * x


@routine
def broken(x):
    return x.no_such_attribute


call = deferred(__name__, "both", [double, broken], types.float64)


@kernel
def run(which, x):
    return call(which, (x,))
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a small module of kernels anew, as a later process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    # Python's own bytecode misses an edit of the same length within the same second.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path = tmp_path / "small_kernels.py"

    def load(text=MODULE):
        path.write_text(text, encoding="utf-8")
        spec = importlib.util.spec_from_file_location(path.stem, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, path.stem, module)
        jit._sources.cache_clear()
        jit.source_key.cache_clear()
        spec.loader.exec_module(module)
        return module

    return load


def compilations(module):
    assert module.run(0, 1.5) == 3.0
    return sum(len(function.stats.cache_misses) for function in (module.run, module.double))


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-100],
        lambda content: content[:400] + bytes(400) + content[800:],
    ],
    ids=["emptied", "shortened", "zeroed"],
)
def test_a_damaged_cache_costs_one_recompilation(damage, load, tmp_path):
    assert [compilations(load()), compilations(load())] == [2, 0]
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [compilations(load()), compilations(load())] == [2, 0]


def test_a_full_disk_costs_a_recompilation_and_leaves_nothing(load, tmp_path, monkeypatch):
    def write_nothing(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_nothing)
    assert [compilations(load()), compilations(load())] == [2, 2]
    assert [path for path in (tmp_path / "cache").rglob("*") if path.is_file()] == []


def test_changed_source_is_never_served_from_the_cache(load):
    assert load().run(0, 1.0) == 2.0
    assert load(MODULE.replace("2.0 * x", "5.0 * x")).run(0, 1.0) == 5.0


def test_calls_are_plain_if_numba_cannot_make_them_by_address(load, monkeypatch):
    monkeypatch.setattr(deferred, "_can_call_by_address", lambda: False)
    module = load(
        MODULE.replace("x.no_such_attribute", "x + 5.0").replace("broken]", "None, broken]")
    )
    assert [module.run(0, 1.0), module.run(2, 1.0)] == [2.0, 6.0]


def test_a_cache_that_numba_cannot_use_costs_a_recompilation(load, monkeypatch):
    monkeypatch.setattr(cache.CheckedCache, "_path", None)
    assert [compilations(load()), compilations(load())] == [2, 2]


def test_hints_that_numba_cannot_take_change_no_result(monkeypatch):
    def run(options):
        def function(x):
            for i in range(len(x)):
                x[i] = elementary.log1p(elementary.exp(x[i]))

        compiled, x = numba.njit(**options)(vectors.interleaved(function)), np.linspace(-9, 9, 99)
        compiled(x)
        return x.tolist(), "prefer-vector-width" in compiled.inspect_llvm(compiled.signatures[0])

    def changed(*_):
        raise AttributeError

    hinted, has_hints = run(vectors.hinting_options())
    assert has_hints
    monkeypatch.setattr(vectors, "_allow_wide_vectors", changed)
    monkeypatch.setattr(vectors, "_interleave", changed)
    assert run(vectors.hinting_options())[0] == hinted
    with monkeypatch.context() as patch:
        patch.delattr("numba.core.typed_passes.NativeLowering")
        options = vectors.hinting_options.__wrapped__()
    assert options == {}
    assert run(options)[0] == hinted
    np.testing.assert_allclose(hinted, np.logaddexp(0, np.linspace(-9, 9, 99)), rtol=1e-14)


def test_a_deferred_function_compiles_only_when_reached(load):
    module = load()
    assert module.run(0, 1.0) == 2.0
    with pytest.raises(numba.TypingError, match="no_such_attribute"):
        module.run(1, 1.0)
