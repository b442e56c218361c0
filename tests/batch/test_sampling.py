"""The driver that samples every model."""

import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import lossbayes as lb
from lossbayes._batch import chains as _chains
from lossbayes._batch.chains import run_chains
from lossbayes._sampling import Settings, sample
from lossbayes.diagnostics._arviz import groups_of
from lossbayes.models._compat import quiet_sampling

X = [0.61, 0.72, 0.66, 0.70, 0.58, 0.81]
forks = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")


class Counting:
    """Chains that count, and call `act(chain, draw)` on the way."""

    count = 3

    def __init__(self, length, act=lambda chain, draw: None):
        self.length, self.act = length, act

    def run(self, chain):
        for draw in range(self.length):
            self.act(chain, draw)
            yield chain, draw + 1, os.getpid()

    def keep(self, trace):
        return trace


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_draws_are_those_of_pymc_on_any_number_of_cores(discrete):
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        shift = pm.Poisson("shift", 2) if discrete else 0
        pm.Normal("y", shift, scale, observed=[0.4, 1.9])
    with model, quiet_sampling():
        expected = pm.sample(
            20,
            tune=30,
            chains=3,
            cores=1,
            random_seed=np.random.default_rng(4),
            target_accept=0.9,
            progressbar=False,
            compute_convergence_checks=False,
            nuts_sampler="pymc",
        )
    for cores in (1, 2):
        found, partial = sample(model, Settings(20, 30, 3, cores), np.random.default_rng(4))
        assert not partial
        ours, theirs = groups_of(found), groups_of(expected)
        assert {k: set(v) for k, v in ours.items()} == {k: set(v) for k, v in theirs.items()}
        assert set(ours["posterior"].attrs) == set(theirs["posterior"].attrs)
        xr.testing.assert_equal(ours["posterior"], theirs["posterior"])
        xr.testing.assert_equal(*(each["sample_stats"]["n_steps"] for each in (ours, theirs)))


@pytest.mark.parametrize("method", [pytest.param("fork", marks=forks), "spawn"])
@pytest.mark.slow
def test_workers_return_whole_chains_in_order_and_count_every_draw(method):
    counts = []
    kept, interrupted = run_chains(Counting(50), 2, method, counts.append)
    assert [each[:2] for each in kept] == [(0, 50), (1, 50), (2, 50)]
    assert len({each[2] for each in kept} - {os.getpid()}) == 2
    assert (sum(counts), interrupted) == (150, False)


@pytest.mark.slow
def test_without_fork_only_a_long_run_starts_workers(monkeypatch):
    monkeypatch.setattr(_chains, "_start_method", lambda _: "spawn")
    assert {pid for *_, pid in run_chains(Counting(50), 2, None, id)[0]} == {os.getpid()}
    monkeypatch.setattr(_chains, "_START_SECONDS", -1)
    assert os.getpid() not in {pid for *_, pid in run_chains(Counting(50), 2, None, id)[0]}


@forks
def test_ctrl_c_in_the_parent_alone_stops_the_workers_and_keeps_their_draws():
    counts = []

    def report(count):
        counts.append(count)
        if len(counts) == 4:
            signal.raise_signal(signal.SIGINT)

    kept, interrupted = run_chains(Counting(10**9), 2, "fork", report)
    assert interrupted
    assert 0 < sum(size for _, size, _ in kept) == sum(counts) < 10**9
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@forks
@pytest.mark.parametrize(
    ("fail", "error"),
    [(lambda: 1 / 0, ZeroDivisionError), (lambda: os._exit(3), ChildProcessError)],
)
def test_a_failing_chain_raises_and_leaves_no_process(fail, error):
    before = set(multiprocessing.active_children())
    with pytest.raises(error):
        run_chains(Counting(10**9, lambda chain, _: chain == 1 and fail()), 2, "fork", id)
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.slow
@pytest.mark.parametrize(
    "result",
    [lambda: lb.fit_loss_ratio(X), lambda: lb.present_value(counts=[7], years=30, losses=[4])],
    ids=["ratio", "hazards"],
)
def test_ctrl_c_keeps_the_draws_after_tuning_and_says_so(result, monkeypatch):
    watch = _chains.Watch.__call__

    def interrupting(self, chain, trace):
        if (chain, len(trace)) == (1, 55):
            signal.raise_signal(signal.SIGINT)
        watch(self, chain, trace)

    monkeypatch.setattr(_chains.Watch, "__call__", interrupting)
    with pytest.warns(lb.RiskWarning) as caught:
        idata = result().sample(40, 20, 3, 1, random_seed=1, progressbar=False)
    assert "interrupted" in str(caught[0].message)
    assert idata["posterior"].attrs["partial"]
    assert [idata["posterior_predictive"].sizes[dim] for dim in ("chain", "draw")] == [2, 35]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_script_needs_no_main_guard(method, tmp_path):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {method}")
    script = tmp_path / "script.py"
    script.write_text(
        f"import multiprocessing; multiprocessing.set_start_method({method!r})\n"
        "from lossbayes._batch.chains import run_chains\n"
        "class Chains:\n"
        "    count, length, keep = 2, 1, str\n"
        "    def run(self, chain): yield chain\n"
        f"print(run_chains(Chains(), 2, {method!r}, id))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr) == ("(['0', '1'], False)\n", "")


def test_silence_is_for_one_thread_and_overlapping_threads_leave_nothing(caplog):
    logger = logging.getLogger("pymc.sampling.forward")
    entered, leave = threading.Event(), threading.Event()

    def speak(text):
        logger.warning(text)
        warnings.warn_explicit(text, UserWarning, "x.py", 1, module="pymc.x")

    def other():
        with quiet_sampling():
            speak("hidden")
            entered.set()
            leave.wait()

    with warnings.catch_warnings(record=True, action="always") as caught:
        before = list(warnings.filters), logger.getEffectiveLevel(), list(logger.filters)
        thread = threading.Thread(target=other)
        thread.start()
        entered.wait()
        speak("heard")
        with quiet_sampling():
            leave.set()
            thread.join()
            speak("hidden")
        assert (warnings.filters, logger.getEffectiveLevel(), logger.filters) == before
    assert [str(each.message) for each in caught] == caplog.messages == ["heard"]


def test_models_are_built_outside_the_callers():
    with pm.Model("mine") as mine:
        hazards = lb.present_value(counts=[7], years=30, losses=[4]).model
        ratio = lb.fit_loss_ratio(X).model
    assert not mine.named_vars
    assert "rate" in hazards.named_vars
    assert "z" in ratio.named_vars


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning")
def test_discrete_and_shared_priors():
    pv = lb.present_value([0.3, 0.1], [4, 9])
    idata = pv.sample(50, 10, 1, 1, 1, False, loss_prior=pm.DiscreteUniform.dist(2, 4))
    assert set(np.unique(idata["posterior"]["loss"])) <= {2, 3, 4}
    one = pm.LogNormal.dist([0, 0], 0.2)
    prior = pv.prior_predictive(400, 1, rate_prior=one, loss_prior=one)["prior"]
    # Four standard errors of a correlation of 800 independent pairs
    assert abs(float(xr.corr(prior["rate"], prior["loss"]))) < 4 / np.sqrt(800)
