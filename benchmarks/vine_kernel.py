"""`lb.DVine` beside pyvinecopulib, on one thread, with the vine built anew at every call.

The first table has 1,000 rows of 5 cells. The second has 240 rows, and vines of two trees.
For Frank and Joe pairs, the largest difference is mostly the error of `tau_to_parameters`.
With NUMBA_CPU_NAME=haswell and an empty NUMBA_CPU_FEATURES, the kernels use AVX2 and no AVX-512.
"""

import time
from functools import partial

import numpy as np
import pyvinecopulib as pv
from vine_common import print_table

import lossbayes as lb

RHO = np.array([0.3, 0.4, 0.5, 0.6, 0.7, 0.8, -0.2, -0.3, -0.4, -0.5])
FAMILIES = ["t", "gaussian", "frank", "clayton", "gumbel", "joe"]
NU = 7.3
ROUNDS = 40


def peer_settings(family, rho):
    """The arguments of one of pyvinecopulib's pairs. Finding them is left out of the times."""
    if family == "t":
        return {"family": pv.BicopFamily.student, "parameters": np.array([[rho], [NU]])}
    kind = getattr(pv.BicopFamily, family)
    rotation = 270 if rho < 0 and family in ("clayton", "gumbel", "joe") else 0
    pair = pv.Bicop(family=kind, rotation=rotation)
    parameters = pair.tau_to_parameters(2 / np.pi * np.arcsin(rho))
    return {"family": kind, "rotation": rotation, "parameters": parameters}


def peer(settings, cells):
    pairs, trees = [pv.Bicop(**each) for each in settings], []
    while pairs:
        size = cells - 1 - len(trees)
        trees.append(pairs[:size])
        pairs = pairs[size:]
    structure = pv.DVineStructure(list(range(1, cells + 1)), len(trees))
    return pv.Vinecop.from_structure(structure=structure, pair_copulas=trees)


def milliseconds(calls, rounds):
    """Each call's median time. They run in turns, so that a slow spell falls on all of them."""
    seconds = {name: [] for name in calls}
    for _ in range(rounds):
        for name, (call, repeats) in calls.items():
            start = time.process_time()
            for _ in range(repeats):
                call()
            seconds[name].append((time.process_time() - start) / repeats)
    return {name: 1e3 * np.median(values) for name, values in seconds.items()}


def compare(family, rho, rows, rounds, trees=None):
    """A row of the table, after its title."""
    ours = partial(lb.DVine, rho, NU, families=family, trees=trees)
    u = ours().rvs(rows, random_state=1)
    theirs = partial(peer, [peer_settings(family, each) for each in rho], u.shape[1])
    calls = {
        "density": (lambda: ours().logpdf(u), 20),
        "gradient": (lambda: ours().logpdf_and_gradient(u), 20),
        "draws": (lambda: ours().rvs(rows, random_state=1), 20),
        "peer density": (lambda: np.log(theirs().pdf(u)), 1),
        "peer draws": (
            lambda: theirs().inverse_rosenblatt(np.random.default_rng(1).random(u.shape)),
            1,
        ),
    }
    ms = milliseconds(calls, rounds)
    return [
        f"{ms['density']:.3f}",
        f"{ms['peer density']:.1f}",
        f"{ms['peer density'] / ms['density']:.0f}",
        f"{ms['gradient'] / ms['density']:.1f}",
        f"{ms['peer draws'] / ms['draws']:.0f}",
        f"{np.abs(calls['density'][0]() - calls['peer density'][0]()).max():.0e}",
    ]


COLUMNS = [
    "Log-density, ms",
    "pyvinecopulib, ms",
    "Ratio",
    "With the gradient, times as long",
    "Ratio in simulation",
    "Largest difference",
]
print_table(["Family", *COLUMNS], ([name, *compare(name, RHO, 1000, ROUNDS)] for name in FAMILIES))
print_table(
    ["Cells", *COLUMNS],
    (
        [cells, *compare("t", np.repeat([0.4, 0.2], [cells - 1, cells - 2]), 240, 7, trees=2)]
        for cells in (20, 56, 200)
    ),
)
