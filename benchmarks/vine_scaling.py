"""Time and peak memory of the default sampler as rows, draws and cells grow."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from vine_common import print_table, timed_fit, warm_up

import lossbayes as lb


def measure(rows, cells, options):
    warm_up()
    rho = np.r_[np.full(cells - 1, 0.5), np.full((cells - 1) * (cells - 2) // 2, 0.05)]
    table = -np.log(lb.DVine(rho, 7).rvs(rows, random_state=1))
    fit, seconds = timed_fit(table, **options)
    stats, attrs = fit.idata["sample_stats"], fit.idata["posterior"].attrs
    sweeps = stats.sizes["chain"] * attrs["tuning_steps"] + float(stats["sweeps"].sum())
    return [
        f"{rows:,}",
        cells,
        f"{stats.sizes['chain']} × {stats.sizes['draw']:,}",
        f"{seconds:.0f}",
        f"{1e3 * attrs['sampling_time'] / sweeps:.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
        f"{fit.summary()['ess_bulk'].min():,.0f}",
    ]


def runs():
    one = {"chains": 1, "cores": 1, "draws": 300}
    for size in (
        (1000, 5, one),
        (10_000, 5, one),
        (10_000, 5, one | {"draws": 1200}),
        (1000, 10, one),
        (1000, 20, one),
    ):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(measure, *size).result()


if __name__ == "__main__":
    print_table(["Rows", "Cells", "Draws", "Seconds", "ms a sweep", "Peak MB", "Least ESS"], runs())
