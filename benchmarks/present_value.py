"""Speed and accuracy of present values: python benchmarks/present_value.py [EVENT_LOSS_TABLE].

The table needs a column of rates and one of losses. Without one, 32,060 events are invented.
"""

import argparse
import math
import sys
import time
from pathlib import Path

import numpy as np
from scipy import special

import lossbayes as lb
from lossbayes.data._columns.hazards import choose_hazard_columns

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.hazards.oracles import FORCE, CosineSeries, dickman_by_steps

LEVELS = [0.9, 0.95, 0.99]


def timed(function, *arguments, repeats=7):
    """The least CPU time of several calls, in milliseconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - start)
    return 1000 * min(times), result


def show(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")


def simpson_density(theta, x):
    """Fujiki's rule: steps of 0.01 up to 25, then of 0.03 up to 1,825."""
    density = np.zeros(len(x))
    for start, end, steps in ((0, 25, 2500), (25, 1825, 60_000)):
        u = np.linspace(start, end, steps + 1).clip(1e-300)
        weights = np.where(np.arange(steps + 1) % 2, 4.0, 2.0)
        weights[[0, -1]] = 1
        sine, cosine = special.sici(u)
        weights *= np.exp(theta * (cosine - np.euler_gamma - np.log(u))) * (end - start) / steps / 3
        phase = theta * sine
        density += [np.einsum("u,u", weights, np.cos(phase - point * u)) for point in x]
    return density / np.pi


def our_density(theta, x):
    return lb.present_value(theta * FORCE, 1).pdf(x)


def density_rows():
    for theta in (0.05, 1 / 3, 1, 3, 10):
        last = math.ceil(theta + 3 + 3 * theta**0.5)
        grid, cdf = dickman_by_steps(theta, last)
        earlier = np.concatenate([np.zeros(len(cdf) // last), cdf[: -len(cdf) // last]])
        rows = np.searchsorted(grid, np.linspace(last / 500, last - 1e-9, 500))
        x, truth = grid[rows], theta * (cdf - earlier)[rows] / grid[rows]
        slow, theirs = timed(simpson_density, theta, x, repeats=2)
        fast, ours = timed(our_density, theta, x)
        errors = [f"{np.abs(curve - truth).max():.0e}" for curve in (theirs, ours)]
        yield [f"{theta:.3g}", f"{slow:.0f}", f"{fast:.1f}", f"{slow / fast:.0f}", *errors]


def accuracy_rows():
    for theta in (0.01, 0.1, 1, 10, 100, 1000):
        if theta <= 10:
            x, truth = dickman_by_steps(theta, int(theta + 6 + 5 * theta**0.5))
        else:
            series = CosineSeries([theta * FORCE], [1], theta + 20 * theta**0.5, 600)
            x = np.linspace(1, theta + 12 * theta**0.5, 500)
            truth = [series.cdf(point) for point in x]
        values, estimates = lb.present_value(theta * FORCE, 1)._law.cdf(x)
        yield [f"{theta:g}", f"{np.abs(values - truth).max():.0e}", f"{estimates.max():.0e}"]


def simulated_vars(rates, losses, paths=1000):
    """Plain NumPy, stopping where the discount factor reaches 1e-4."""
    rng, years = np.random.default_rng(1), math.log(1e4) / FORCE
    path = np.repeat(np.arange(paths), rng.poisson(rates.sum() * years, paths))
    worth = rng.choice(losses, len(path), p=rates / rates.sum())
    worth *= np.exp(-FORCE * rng.uniform(0, years, len(path)))
    return np.quantile(np.bincount(path, worth, paths), LEVELS)


def our_vars(rates, losses):
    return lb.present_value(rates, losses).value_at_risk(LEVELS)


def event_rows(rates, losses):
    jitter = np.random.default_rng(2).uniform(0.95, 1.05, 10 * len(rates))
    larger = np.tile(rates, 10) / 10, np.tile(losses, 10) * jitter
    runs = {
        f"lossbayes, {len(rates):,} events": timed(our_vars, rates, losses),
        "1,000 simulated paths": timed(simulated_vars, rates, losses, repeats=3),
        f"lossbayes, {10 * len(rates):,} events": timed(our_vars, *larger),
    }
    base = next(iter(runs.values()))[0]
    for name, (cost, values) in runs.items():
        yield [name, f"{cost:.1f}", f"{cost / base:.1f}", *(f"{value:,.0f}" for value in values)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", help="an event loss table")
    if file := parser.parse_args().table:
        columns = choose_hazard_columns(lb.read_table(file)).arguments
        rates, losses = columns["rates"], columns["losses"]
    else:
        rng = np.random.default_rng(0)
        rates, losses = rng.exponential(2e-4, 32_060), rng.lognormal(12, 1.5, 32_060)

    header = ["θ", "Simpson, ms", "lossbayes, ms", "Ratio", "Simpson's error", "Our error"]
    show("A 500-point density curve", header, density_rows())
    show("One hazard's CDF", ["θ", "Largest error", "Largest estimate"], accuracy_rows())
    header = ["Method", "ms", "Ratio", *(f"VaR {level:.0%}" for level in LEVELS)]
    show("An event loss table", header, event_rows(rates, losses))


if __name__ == "__main__":
    main()
