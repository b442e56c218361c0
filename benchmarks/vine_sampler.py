"""The default fit beside a point fit, the joint model, NUTS and nutpie; and on a sparse log."""

import importlib.util
import time

import numpy as np
import pandas as pd
import pymc as pm
import pyvinecopulib as pv
from scipy import special, stats
from vine_common import JOINT, mixing, named_tables, print_table, run_parts, timed_fit, warm_up

import lossbayes as lb

MIXING = ["Least ESS", "Largest R-hat"]


def point_fit_seconds(fit, table, cores, clock):
    """pyvinecopulib's maximum-likelihood t vine on the same bins, with empirical margins."""
    bins = np.column_stack(
        [np.digitize(table[cell], fit.bins.loc[cell, "lower"]) for cell in fit.cells]
    )
    # An atom and the bin that starts at it share their lower edge.
    for k, cell in enumerate(fit.cells):
        atoms = fit.bins.loc[cell].query("lower == upper")["lower"]
        bins[:, k] = 2 * bins[:, k] - table[cell].isin(atoms)
    upper, lower = stats.rankdata(bins, "max", axis=0), stats.rankdata(bins, "min", axis=0) - 1
    controls = pv.FitControlsVinecop(
        family_set=[pv.BicopFamily.student],
        parametric_method="mle",
        preselect_families=False,
        num_threads=cores,
    )
    start = clock()
    pv.Vinecop.from_data(
        np.hstack([upper, lower]) / len(table),
        structure=pv.DVineStructure(list(range(1, len(fit.cells) + 1))),
        var_types=["d"] * len(fit.cells),
        controls=controls,
    )
    return clock() - start


def peer(arguments):
    cores, clock = (1, time.process_time) if arguments.cpu else (2, time.perf_counter)

    def rows():
        thesis = lb.thesis_experiment(random_seed=1)
        for name, table in [("thesis", thesis), *named_tables(arguments.file)]:
            table = table[:300] if arguments.quick else table
            bins = table.attrs.get("edges", "auto")
            fit, seconds = timed_fit(table, clock, bins=bins, cores=cores, **arguments.run)
            theirs = point_fit_seconds(fit, table, cores, clock)
            size = f"{len(table):,} × {len(fit.cells)}"
            times = f"{seconds:.1f}", f"{theirs:.1f}", f"{seconds / theirs:.2f}"
            yield [name, size, *times, *mixing(fit)]

    warm_up()
    header = ["Table", "Rows × cells", "Default fit, s", "pyvinecopulib, s", "Ratio"]
    print_table([*header, *MIXING], rows())


def joint(arguments):
    table = lb.thesis_experiment(random_seed=1)

    def rows():
        for name, options in (
            ("separate margins", {}),
            ("joint", JOINT),
            ("joint, the thesis's sampler", JOINT | {"sampler": "gibbs"}),
            ("joint, concentration 1", JOINT | {"concentration": 1}),
            ("the same, the thesis's sampler", JOINT | {"concentration": 1, "sampler": "gibbs"}),
        ):
            warm_up(**options)
            fit, seconds = timed_fit(table, bins=table.attrs["edges"], **options, **arguments.run)
            tail = fit.summary("bin_cdf").loc["bin_cdf[cell1, 119]"]
            yield [
                name,
                f"{seconds:.1f}",
                *mixing(fit, ["rho", "nu", "bin_cdf"]),
                f"{tail['mean']:.3f} ± {tail['sd']:.3f}",
                f"{fit.value_at_risk(0.99):.1f}",
            ]

    print_table(["Model", "Seconds", *MIXING, "P(cell 1 < 6)", "99% VaR"], rows())
    print(f"The observed share below 6 is {(table['cell1'] < 6).mean():.3f}.\n")


def nuts(arguments):
    """Each sampler's time includes what it compiles for the model."""
    table = lb.example("thesis")[: 30 if arguments.quick else 200]
    run = {"draws": 1000, "tune": 400, "chains": 4, "cores": 2, "random_seed": 1} | arguments.run

    def row(name, seconds, idata):
        summary = lb.diagnostics.summary(idata, ["rho", "nu"])
        least, rhat = summary["ess_bulk"].min(), summary["r_hat"].max()
        return [name, f"{seconds:.1f}", f"{least:,.0f}", f"{rhat:.3f}", f"{least / seconds:,.0f}"]

    def rows():
        fit, seconds = timed_fit(table, **run)
        yield row("fit_vine", seconds, fit.idata)
        for name in ("PyMC's NUTS", "nutpie"):
            if name == "nutpie" and not importlib.util.find_spec("nutpie"):
                yield [name, "not installed", "", "", ""]
                continue
            start = time.perf_counter()
            with lb.models.vine_model(table) as model:
                if name == "nutpie":
                    import nutpie

                    compiled = nutpie.compile_pymc_model(model, var_names=["rho", "nu"])
                    options = {key: run[key] for key in ("draws", "tune", "chains", "cores")}
                    idata = nutpie.sample(compiled, seed=1, progress_bar=False, **options)
                else:
                    idata = pm.sample(
                        step=pm.NUTS(),
                        var_names=["rho", "nu"],
                        progressbar=False,
                        compute_convergence_checks=False,
                        **run,
                    )
            yield row(name, time.perf_counter() - start, idata)

    warm_up()
    header = [f"Sampler, {len(table)} rows × 5 cells", "Seconds", *MIXING, "Least ESS a second"]
    print_table(header, rows())


def sparse_months():
    """45 years of seven perils, of which two strike in opposite seasons."""
    rng = np.random.default_rng(1)
    rates = np.tile([0.06, 0.08, 0.02, 0.25, 0.16, 0.04, 0.08], (540, 1))
    summer = np.arange(540) % 12 < 6
    rates[summer, 6] = rates[~summer, 4] = 0
    scores = np.sqrt(0.15) * rng.normal(size=(540, 1)) + np.sqrt(0.85) * rng.normal(size=(540, 7))
    losses = (special.ndtr(scores) < rates) * rng.lognormal(size=rates.shape)
    return pd.DataFrame(losses, columns=[f"peril {letter}" for letter in "ABCDEFG"])


def sparse(arguments):
    table = lb.sum_events(lb.read_table(arguments.log)) if arguments.log else sparse_months()
    warm_up()
    fit, seconds = timed_fit(table, **arguments.run)
    size, zeros = f"{len(table)} × {table.shape[1]}", f"{(table == 0).to_numpy().mean():.0%}"
    print_table(
        ["Months × cells", "Zeros", "Seconds", *MIXING, "99% VaR"],
        [[size, zeros, f"{seconds:.0f}", *mixing(fit), f"{fit.value_at_risk(0.99):,.1f}"]],
    )


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (peer, joint, nuts, sparse)})
