"""What it costs to run chains, apart from their steps: our driver against `pm.sample`.

The step draws 200 independent normals, which takes a few microseconds. Times are on the clock.
"""

import time

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray

from lossbayes._sampling import Settings, sample
from lossbayes.models._compat import quiet_sampling
from lossbayes.samplers._base import SeededStep


class Exact(SeededStep):
    name = "exact"

    def __init__(self, vars, **_):
        self.vars, self.rng = vars, np.random.default_rng()

    def step(self, point):
        return {"x": self.rng.standard_normal(200)}, [{"accepted": True}]


Exact.stats_dtypes_shapes = {"accepted": (bool, [])}


def least_seconds(run):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def compare(cores):
    with pm.Model() as model, quiet_sampling():
        pm.Normal("x", shape=200)
        step, starts = Exact(model.value_vars), [{"x": np.zeros(200)}] * 4
        trace, rng = NDArray(), np.random.default_rng(1)
        settings = Settings(1000, 400, 4, cores)
        ours = least_seconds(
            lambda: sample(model, settings, rng, steps=[step], starts=starts, trace=trace)
        )
        options = {"tune": 400, "chains": 4, "cores": cores, "step": step, "initvals": starts}
        theirs = least_seconds(
            lambda: pm.sample(1000, **options, progressbar=False, compute_convergence_checks=False)
        )
    print(f"| {cores} | {ours:.2f} | {theirs:.2f} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    print("| Cores | Driver, s | `pm.sample`, s | Ratio |\n|---|---|---|---|")
    compare(1)
    compare(2)
