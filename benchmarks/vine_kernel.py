"""`lb.DVine` beside pyvinecopulib: 1,000 rows, 5 cells, one thread, and a new nu at every call."""

import time

import numpy as np
import pyvinecopulib as pv
from vine_common import print_table

import lossbayes as lb

RHO = np.array([0.3, 0.4, 0.5, 0.6, 0.7, 0.8, -0.2, -0.3, -0.4, -0.5])
ROUNDS = 60


def peer(nu):
    pairs = iter(
        pv.Bicop(family=pv.BicopFamily.student, parameters=np.array([[rho], [nu]])) for rho in RHO
    )
    trees = [[next(pairs) for _ in range(4 - tree)] for tree in range(4)]
    return pv.Vinecop.from_structure(
        structure=pv.DVineStructure([1, 2, 3, 4, 5]), pair_copulas=trees
    )


u = lb.DVine(RHO, 7).rvs(1000, random_state=1)
calls = {
    "density": (lambda nu: lb.DVine(RHO, nu).logpdf(u), 50),
    "gradient": (lambda nu: lb.DVine(RHO, nu).logpdf_and_gradient(u), 50),
    "draws": (lambda nu: lb.DVine(RHO, nu).rvs(1000, random_state=1), 50),
    "peer density": (lambda nu: np.log(peer(nu).pdf(u)), 1),
    "peer draws": (
        lambda nu: peer(nu).inverse_rosenblatt(np.random.default_rng(1).random(u.shape)),
        1,
    ),
}
rng = np.random.default_rng(1)
seconds = {name: [] for name in calls}
# In turns, so that a slow spell of the machine falls on both.
for _ in range(ROUNDS):
    for name, (call, repeats) in calls.items():
        nus = rng.uniform(6, 8, repeats)
        start = time.perf_counter()
        for nu in nus:
            call(nu)
        seconds[name].append((time.perf_counter() - start) / repeats)
ms = {name: 1e3 * np.median(values) for name, values in seconds.items()}
print_table(
    ["Call", "lossbayes, ms", "pyvinecopulib, ms", "Ratio"],
    [
        [
            title,
            f"{ms[name]:.3f}",
            f"{ms['peer ' + name]:.1f}",
            f"{ms['peer ' + name] / ms[name]:.0f}",
        ]
        for title, name in (("Log-density", "density"), ("Simulation", "draws"))
    ],
)
gap = np.abs(calls["density"][0](7.3) - calls["peer density"][0](7.3)).max()
print(f"Value and gradient together cost {ms['gradient'] / ms['density']:.1f} times the value.")
print(f"The log-densities differ by at most {gap:.0e}.")
