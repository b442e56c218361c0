import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from lossbayes import RiskWarning, in_batch_worker, run_batch

# Jobs are lambdas or local functions: they travel whole, as those of a notebook do.


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # The scheduler serves health checks even with no dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["default", "threads", "spawn", "dask client", "dask executor"])
def executor(request):
    if request.param == "default":
        yield None
    elif request.param.startswith("dask"):
        client = request.getfixturevalue("dask_client")
        yield client if request.param == "dask client" else client.get_executor()
    else:
        with spawn_pool() if request.param == "spawn" else ThreadPoolExecutor(3) as pool:
            yield pool


@pytest.fixture
def thread():
    with ThreadPoolExecutor(1) as pool:
        yield pool


def spawn_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def seeds(keys, executor, seed):
    jobs = dict.fromkeys(keys)
    return run_batch(
        lambda _, random_seed: random_seed, jobs, executor=executor, random_seed=seed
    ).results


def test_every_executor_gives_the_same_results_errors_and_warnings(executor, thread):
    def job(x, random_seed):
        if x % 10 == 0:
            warnings.warn("thin data", RiskWarning, stacklevel=1)
        return 1 / (x - 7), random_seed, in_batch_worker()

    jobs = {("segment", x): x for x in range(300)}
    with pytest.warns(RiskWarning) as raised:
        batch = run_batch(job, jobs, executor=executor, random_seed=5, cores=2)
    expected = seeds(reversed(jobs), thread, 5)
    assert list(batch.results.items()) == [
        (key, (1 / (x - 7), expected[key], True)) for key, x in jobs.items() if x != 7
    ]
    [error] = batch.errors.values()
    assert isinstance(error, ZeroDivisionError)
    assert "in job" in error.__notes__[0]
    assert batch.warnings == {("segment", x): ("thin data",) for x in range(0, 300, 10)}
    messages = [str(w.message) for w in raised if w.category is RiskWarning]
    assert messages[0] == "Job ('segment', 0) and 29 more: thin data"
    assert messages[1].startswith("1 of 300 jobs failed")
    assert not in_batch_worker()


@pytest.mark.parametrize("action", ["ignore", "error"])
def test_the_callers_filters_do_not_change_a_jobs_doubts(thread, action):
    def job(x):
        warnings.warn("thin data", RiskWarning, stacklevel=1)
        return x

    with warnings.catch_warnings(action=action):
        batch = run_batch(job, {"a": 1}, executor=thread, warn=False)
    assert (batch.results, batch.warnings) == ({"a": 1}, {"a": ("thin data",)})


def test_a_seed_depends_on_the_root_and_the_key_alone(thread):
    many = seeds(["a", "b", 1, "1", (1, "a")], thread, 1)
    assert len(set(many.values())) == 5
    assert seeds([(np.int64(1), np.str_("a"))], thread, 1) == {(1, "a"): many[1, "a"]}
    assert seeds("a", thread, 2)["a"] != many["a"]
    assert seeds("a", thread, None) != seeds("a", thread, None)
    assert seeds("a", thread, np.random.default_rng(1)) == seeds(
        "a", thread, np.random.default_rng(1)
    )


@pytest.mark.parametrize("executor", ["default", "spawn", "dask client"], indirect=True)
@pytest.mark.slow
def test_a_job_that_ends_its_worker_loses_no_other(executor):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        batch = run_batch(
            lambda x: os._exit(1) if x == 4 else x,
            {x: x for x in range(9)},
            executor=executor,
            chunk_size=3,
            cores=2,
        )
    assert batch.results == {x: x for x in range(9) if x != 4}
    assert list(batch.errors) == [4]
    broke = any("executor broke" in str(w.message) for w in raised)
    assert broke == isinstance(executor, ProcessPoolExecutor)


def test_what_cannot_travel_fails_alone(thread):
    class AwkwardError(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def job(x):
        if x == "raise":
            raise AwkwardError(1, 2)
        if x == "exit":
            sys.exit(3)
        return threading.Lock() if x == "return" else x

    jobs = {"argument": threading.Lock()} | {x: x for x in ("raise", "exit", "return", "fine")}
    batch = run_batch(job, jobs, executor=thread, chunk_size=5, warn=False)
    assert batch.results == {"fine": "fine"}
    assert list(batch.errors) == ["argument", "raise", "exit", "return"]
    assert str(batch.errors["raise"]) == "AwkwardError: 1 and 2"


def test_many_small_jobs_travel_in_few_chunks(thread, monkeypatch, capsys):
    submit, calls = thread.submit, []
    monkeypatch.setattr(thread, "submit", lambda *args: calls.append(1) or submit(*args))
    batch = run_batch(abs, {x: -x for x in range(5000)}, executor=thread, progressbar=True)
    assert batch.results == {x: x for x in range(5000)}
    assert len(calls) <= 128
    assert "5000/5000" in capsys.readouterr().err


def test_a_batch_within_a_job_starts_no_processes(thread):
    def job(_):
        return run_batch(lambda _: os.getpid(), {"inner": None}).results

    assert run_batch(job, {"outer": None}, executor=thread).results["outer"]["inner"] == os.getpid()


def test_bad_arguments_are_named(thread):
    assert run_batch(abs, {}).results == {}
    with pytest.raises(TypeError, match="jobs must map"):
        run_batch(abs, [1])
    with pytest.raises(TypeError, match="executor must be"):
        run_batch(abs, {1: 1}, executor="dask")
    with pytest.raises(TypeError, match="no random_seed parameter"):
        run_batch(abs, {1: 1}, random_seed=1)
    with pytest.raises(TypeError, match="cannot fix a seed"):
        seeds([object()], thread, 1)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_ends_the_workers_of_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, signal, time, lossbayes\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def job(_):\n"
        "    print(os.getpid(), flush=True)\n"
        "    time.sleep(600)\n"
        "try:\n"
        "    lossbayes.run_batch(job, dict.fromkeys(range(5)), cores=1)\n"
        "except KeyboardInterrupt:\n"
        "    print('stopped')\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script], start_new_session=True, **pipes) as process:
        worker = int(process.stdout.readline())
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=60) == ("stopped\n", "")
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)
