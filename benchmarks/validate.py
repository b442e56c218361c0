"""What `validate` costs on the clock, without the backtest, beside the fit and its figures.

The figures are all the tables of a report at 99.5%, without its plots. Each model first runs
unmeasured, to warm the caches.
"""

import time
import warnings
from pathlib import Path

import lossbayes as lb

LEVEL, QUIET = 0.995, {"random_seed": 1, "progressbar": False}
ONE_YEAR = {"discount": 0, "horizon": 1}
SHEET = lb.read_table(Path(__file__).parent.parent / "docs" / "losses.xlsx")
RATIOS = lb.example("kondo-saito-2012")["loss_ratio"]


def events():
    return lb.fit_events(lb.example("breaches"), 500, start=2014, pool=True, random_seed=1)


def hazards():
    return lb.present_value(counts=[9, 3, 1], years=20, losses=[2.5e5, 1.2e6, 7e6], **ONE_YEAR)


def total():
    parts = {"motor": lb.fit_loss_ratio(RATIOS).scaled(1e8), "cyber": events(), "storm": hazards()}
    return lb.combine(parts, correlation=0.25, random_seed=1)


FITS = {
    "Vine, the tutorial's": lambda: lb.fit_vine(SHEET, **QUIET).over(12),
    "Vine, `medical-costs`": lambda: lb.fit_vine(lb.example("medical-costs"), **QUIET),
    "Event log, `breaches`": events,
    "Loss ratio": lambda: lb.fit_loss_ratio(RATIOS),
    "Credibility, 10 series": lambda: lb.fit_credibility(
        lb.example("cas-companies").head(100), group="line", **QUIET
    ),
    "Present value": hazards,
    "A total of three parts": total,
}


def measure(make):
    start = time.perf_counter()
    fit = make()
    for table in fit._digest([LEVEL]).tables:
        _ = table.frame
    middle = time.perf_counter()
    tests = fit.validate(LEVEL, backtest=False, progressbar=False).summary()
    return middle - start, time.perf_counter() - middle, tests["method"].value_counts()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Result | Fit and figures, s | `validate`, s | Ratio | Refitted | Reweighted |")
    print("|---|---|---|---|---|---|")
    for name, make in FITS.items():
        if "medical" not in name:
            measure(make)
        fitting, testing, methods = measure(make)
        counts = " | ".join(str(methods.get(each, 0)) for each in ("refitted", "reweighted"))
        times = f"{fitting:.2f} | {testing:.2f} | {testing / fitting:.1f}"
        print(f"| {name} | {times} | {counts} |", flush=True)
