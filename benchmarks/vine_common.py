"""What the vine's benchmarks share."""

import time
import warnings

import lossbayes as lb


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def timed_fit(table, **options):
    """The fit, and the seconds that the whole of `fit_vine` took, its checks included."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        fit = lb.fit_vine(table, **{"random_seed": 1, "progressbar": False} | options)
    return fit, time.perf_counter() - start


def warm_up():
    for options in ({"select": True}, {"sampler": "gibbs"}):
        timed_fit(lb.example("thesis")[:50], draws=20, tune=20, cores=1, **options)


def named_tables(paths):
    """The bundled `health`, and the files named on the command line."""
    yield "health", lb.example("health")
    for path in paths:
        yield path.name, lb.read_table(path)
