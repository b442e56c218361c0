"""The default sampler beside the thesis's and a point fit; then on `health` and any FILES."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pyvinecopulib as pv
from scipy import stats
from vine_common import named_tables, print_table, timed_fit, warm_up

import lossbayes as lb


def point_fit_seconds(table):
    """pyvinecopulib's maximum-likelihood t vine on the same bins, with empirical margins."""
    bins = np.digitize(table, table.attrs["edges"])
    upper, lower = stats.rankdata(bins, "max", axis=0), stats.rankdata(bins, "min", axis=0) - 1
    controls = pv.FitControlsVinecop(
        family_set=[pv.BicopFamily.student], parametric_method="mle", preselect_families=False
    )
    start = time.perf_counter()
    pv.Vinecop.from_data(
        np.hstack([upper, lower]) / len(table),
        structure=pv.DVineStructure([1, 2, 3, 4, 5]),
        var_types=["d"] * 5,
        controls=controls,
    )
    return time.perf_counter() - start


def thesis_rows(table):
    short = {"draws": 400, "tune": 150}
    for sampler, concentration, options in (
        ("auto", None, {}),
        ("gibbs", None, {}),
        ("auto", 1, {}),
        ("gibbs", 1, {}),
        ("auto", None, short),
    ):
        fit, seconds = timed_fit(
            table,
            bins=table.attrs["edges"],
            sampler=sampler,
            concentration=concentration,
            **options,
        )
        summary = fit.summary(["rho", "nu", "bin_cdf"])
        least, tail = summary["ess_bulk"].min(), summary.loc["bin_cdf[cell1, 119]"]
        yield [
            sampler + (", 150 + 400 draws" if options else ""),
            concentration or "1/200",
            f"{seconds:.1f}",
            f"{least:,.0f}",
            f"{summary['r_hat'].max():.3f}",
            f"{least / seconds:.2f}",
            f"{tail['mean']:.3f} ± {tail['sd']:.3f}",
            f"{fit.value_at_risk(0.99):.1f}",
        ]


def real_rows(paths):
    for name, table in named_tables(paths):
        fit, seconds = timed_fit(table)
        summary = fit.summary()
        gaps = [fit.mean(cell) / table[cell].mean() - 1 for cell in fit.cells]
        yield [
            name,
            f"{len(table):,} × {len(fit.cells)}",
            f"{seconds:.0f}",
            f"{summary['ess_bulk'].min():,.0f}",
            f"{summary['r_hat'].max():.3f}",
            f"{max(gaps, key=abs):+.1%}",
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", lb.RiskWarning)
    warm_up()
    thesis = lb.thesis_experiment(random_seed=1)
    header = [
        "Sampler",
        "Concentration",
        "Seconds",
        "Least ESS",
        "Largest R-hat",
        "Least ESS a second",
    ]
    print_table([*header, "P(cell 1 < 6)", "99% VaR"], thesis_rows(thesis))
    print(f"The observed share below 6 is {(thesis['cell1'] < 6).mean():.3f}.")
    print(f"pyvinecopulib's point fit takes {point_fit_seconds(thesis):.1f} seconds.\n")
    header = ["Table", "Rows × cells", "Seconds", "Least ESS", "Largest R-hat", "Worst cell mean"]
    print_table(header, real_rows(map(Path, sys.argv[1:])))
