"""A bank's 56 cells, and the cost of the default sampler as cells, rows and draws grow."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from vine_common import bank_losses, mixing, print_table, run_parts, timed_fit, warm_up

COSTS = ["Rows", "Cells", "Trees", "Draws", "Seconds", "ms a sweep", "Peak MB"]


def bank(arguments):
    warm_up()
    fit, seconds = timed_fit(bank_losses(56, 240), trees=2, cores=2, **arguments.run)
    truth = np.quantile(bank_losses(56, 200_000, seed=2).sum(axis=1), 0.95)
    var = fit.value_at_risk(0.95)
    print_table(
        ["Months × cells", "Seconds", "Least ESS", "Largest R-hat", "95% VaR", "Truth", "Error"],
        [
            [
                "240 × 56",
                f"{seconds:.0f}",
                *mixing(fit),
                f"{var:.1f}",
                f"{truth:.1f}",
                f"{var / truth - 1:+.1%}",
            ]
        ],
    )


def measure(rows, cells, options):
    warm_up()
    fit, seconds = timed_fit(bank_losses(cells, rows), **options | {"chains": 1, "cores": 1})
    stats, attrs = fit.idata["sample_stats"], fit.idata["posterior"].attrs
    sweeps = attrs["tuning_steps"] + float(stats["sweeps"].sum())
    return [
        f"{rows:,}",
        cells,
        options.get("trees", "all"),
        stats.sizes["draw"],
        f"{seconds:.1f}",
        f"{1e3 * attrs['sampling_time'] / sweeps:.1f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
    ]


def measure_apart(sizes, run):
    """Each in a process of its own, so that peak memory is that fit's."""
    for rows, cells, options in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(
                measure, rows, cells, {"draws": 200, "tune": 200} | options | run
            ).result()


def cells(arguments):
    found = list(measure_apart([(240, count, {"trees": 2}) for count in (20, 200)], arguments.run))
    print_table(COSTS, found)
    few, many = (float(row[COSTS.index("ms a sweep")]) for row in found)
    print(f"At ten times the cells, a sweep costs {many / few:.1f} times as much.\n")


def rows(arguments):
    sizes = [(1000, 5, {}), (10_000, 5, {}), (10_000, 5, {"draws": 800}), (1000, 10, {})]
    print_table(COSTS, measure_apart(sizes, arguments.run))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (bank, cells, rows)})
