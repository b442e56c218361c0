"""The summary table beside ArviZ's, for 1,000 parameters x 4 chains x 1,000 draws."""

import time

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from lossbayes.diagnostics._arviz import import_arviz, make_idata
from lossbayes.diagnostics._summary import summary

az = import_arviz()
draws = lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(4, 1000, 1000)), axis=1)
idata = make_idata({"posterior": xr.Dataset({"x": (("chain", "draw", "k"), draws)})})

start = time.process_time()
ours = summary(idata)
middle = time.process_time()
theirs = az.summary(idata, round_to="none")
end = time.process_time()

same = {"mean": "mean", "sd": "sd", "mcse": "mcse_mean", "r_hat": "r_hat", "ess_bulk": "ess_bulk"}
gap = np.abs(ours[list(same)].to_numpy() / theirs[list(same.values())].to_numpy() - 1).max()
print(f"| lossbayes, CPU s | ArviZ {az.__version__}, CPU s | Ratio | Largest relative difference |")
print("|---|---|---|---|")
ours_time, their_time = middle - start, end - middle
print(f"| {ours_time:.2f} | {their_time:.2f} | {their_time / ours_time:.1f} | {gap:.0e} |")
