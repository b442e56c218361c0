"""What the vine's benchmarks share."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import lossbayes as lb

# The model of the thesis.
JOINT = {"margins": "estimated", "tail": None}


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def run_parts(description, parts):
    """Run the parts named on the command line, or all. Each is given the parsed arguments."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--file", type=Path, action="append", default=[], help="one more table")
    parser.add_argument("--log", type=Path, help="a log of events, to be summed by month")
    parser.add_argument("--cpu", action="store_true", help="in `peer`, CPU seconds on one core")
    parser.add_argument("--quick", action="store_true", help="tiny runs, to check the script")
    arguments = parser.parse_args()
    for name in set(arguments.parts) - set(parts):
        parser.error(f"there is no part {name!r}; choose from {', '.join(parts)}")
    arguments.run = {"draws": 20, "tune": 20, "chains": 2} if arguments.quick else {}
    warnings.simplefilter("ignore", lb.RiskWarning)
    for name in arguments.parts or parts:
        parts[name](arguments)


def timed_fit(table, clock=time.perf_counter, **options):
    """The fit, and the seconds that the whole of `fit_vine` took, its checks included."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = clock()
        fit = lb.fit_vine(table, **{"random_seed": 1, "progressbar": False} | options)
    return fit, clock() - start


def warm_up(**options):
    """Load or compile the kernels that a fit with these options needs."""
    timed_fit(lb.example("health")[:300], draws=20, tune=20, chains=2, cores=1, **options)


def mixing(fit, names=("rho", "nu")):
    """The least ESS and the largest R-hat, as text."""
    summary = fit.summary(list(names))
    return f"{summary['ess_bulk'].min():,.0f}", f"{summary['r_hat'].max():.3f}"


def named_tables(paths):
    """The bundled `health`, and the files named on the command line."""
    yield "health", lb.example("health")
    for path in paths:
        yield path.name, lb.read_table(path)


def bank_losses(cells, rows, seed=1):
    """Rows from a vine of two trees, whose lognormal cells have from 0 to 70% zeros.

    The seed changes the rows, and not the model.
    """
    rng = np.random.default_rng(cells)
    rho = np.r_[rng.uniform(0.2, 0.6, cells - 1), rng.uniform(0, 0.3, cells - 2)]
    zeros = rng.permutation(np.linspace(0, 0.7, cells))
    u = lb.DVine(rho, 6, trees=2).rvs(rows, random_state=seed)
    losses = np.exp(special.ndtri(np.maximum(u - zeros, 0) / (1 - zeros)))
    return pd.DataFrame(losses, columns=[f"cell{k + 1}" for k in range(cells)])
