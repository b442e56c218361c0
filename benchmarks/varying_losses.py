"""Losses that vary, beside GEMAct and aggregate: python benchmarks/varying_losses.py [TABLE].

It needs both packages installed. The figure is the 99.9% quantile of a year's total at 100 events,
each lognormal(0, 2). The peers get two grids: the usual fine one, and the smallest that meets
1e-4, which is found by a search that is not timed. TABLE is an event loss table, to time.
"""

import argparse
import math
import warnings

from present_value import show, timed
from scipy import stats

import lossbayes as lb
from lossbayes.data._columns.hazards import choose_hazard_columns

LEVEL, ACCURACY = 0.999, 1e-4


def ours(tolerance=ACCURACY):
    pv = lb.present_value(100, stats.lognorm(2), 0, 1, tolerance=tolerance)
    return pv.value_at_risk(LEVEL)


def gemact(step, power):
    from gemact import lossmodel
    from twiggy import emitters

    emitters.clear()  # GEMAct logs every step, which would count against it

    model = lossmodel.LossModel(
        frequency=lossmodel.Frequency("poisson", {"mu": 100}),
        severity=lossmodel.Severity("lognormal", {"shape": 2, "scale": 1}),
        aggr_loss_dist_method="fft",
        sev_discr_method="localmoments",
        sev_discr_step=step,
        n_sev_discr_nodes=2**power,
        n_aggr_dist_nodes=2**power,
        tilt=True,
        tilt_value=10 / 2**power,
    )
    return float(model.ppf(LEVEL))


def aggregate(step, power):
    from aggregate import build

    program = f"agg A 100 claims sev lognorm {math.e**2} cv {math.expm1(4) ** 0.5} poisson"
    return float(build(program, bs=step, log2=power, normalize=False).q(LEVEL))


def smallest_grid(peer, exact):
    """The fewest points that are accurate, with some step, as are twice as many."""
    for power in range(12, 20):
        for step in (2.0, 1.0, 0.5, 0.25, 0.125):
            grids = ((step, power), (step / 2, power + 1))
            if step * 2**power > exact and all(abs(peer(*g) / exact - 1) < ACCURACY for g in grids):
                return step, power
    raise SystemExit("no grid is accurate enough")


def compare():
    exact = ours(1e-7)
    base, value = timed(ours)
    rows = [["lossbayes", "its own", f"{base:.1f}", "1", f"{abs(value / exact - 1):.0e}"]]
    for name, peer in (("GEMAct", gemact), ("aggregate", aggregate)):
        for step, power in ((0.125, 19), smallest_grid(peer, exact)):
            time, value = timed(peer, step, power)
            figures = [f"{time:.1f}", f"{time / base:.1f}", f"{abs(value / exact - 1):.0e}"]
            rows.append([name, f"2^{power} steps of {step:g}", *figures])
    show(f"The quantile {exact:,.3f}", ["Package", "Grid", "ms", "Ratio", "Error"], rows)


def time_table(path):
    columns = choose_hazard_columns(lb.read_table(path)).arguments
    rates, losses, rows = columns["rates"], columns["losses"], []

    def risk(spread, most, timing):
        maxima = most and most * losses
        return lb.present_value(
            rates, losses, *timing, loss_sd=spread * losses, loss_max=maxima
        ).risk()

    for spread, most in ((0.1, 10), (1, None), (1, 3), (3, 50)):
        times = [timed(risk, spread, most, t, repeats=2)[0] for t in ((0, 1), (0.04, None))]
        rows.append([f"{spread:g}", f"{most or 'none'}", *(f"{t / 1000:.2f}" for t in times)])
    header = ["sd / mean", "Maximum / mean", "One year, s", "Forever at 4%, s"]
    show(f"VaR and TVaR at three levels, of {len(rates):,} events", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?")
    table = parser.parse_args().table
    warnings.filterwarnings("ignore", module="gemact|aggregate")
    compare()
    if table:
        time_table(table)
