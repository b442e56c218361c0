"""What a user meets with empty caches."""

import os
import subprocess
import sys

FIT = """
import hashlib, warnings
import lossbayes as lb

warnings.simplefilter("ignore", lb.RiskWarning)
table = lb.example("health")[:300]
run = dict(draws=20, tune=40, chains=2, cores=1, random_seed=1, progressbar=False)
fit = lb.fit_vine(table, select=True, **run)
draws = [fit.idata["posterior"][name].values for name in ("rho", "nu", "bin_cdf")]
print(hashlib.sha256(b"".join(each.tobytes() for each in draws)).hexdigest())
print(fit.value_at_risk(0.9))
"""


def test_the_first_fit_explains_its_pause_and_gives_the_draws_of_later_ones(tmp_path):
    first, later = (
        subprocess.run(
            [sys.executable, "-c", FIT],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count("First-time compilation") == 1
    assert later.stderr == ""
    assert first.stdout == later.stdout
