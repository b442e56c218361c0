"""Reading and summing a long log, against pandas: python benchmarks/read_log.py [ROWS].

Each job runs in a process of its own. Its time is CPU time, and its memory is the rise of the
process's peak above what the imports took. Linux and macOS only.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from lossbayes import read_table, sum_events

LOGS = {
    "date, cell, loss": ["date", "cell", "loss"],
    "with a reference and a region": ["claim_id", "date", "cell", "region", "loss"],
}


def with_pandas(path):
    log = pd.read_csv(path, parse_dates=["date"])
    months = log["date"].dt.to_period("M")
    return log.groupby([months, "cell"])["loss"].sum().unstack(fill_value=0)


def with_lossbayes(path):
    return sum_events(read_table(path))


def peak_megabytes():
    # On Linux, getrusage starts from the parent's peak.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(job, path):
    before, start = peak_megabytes(), time.process_time()
    table = {"pandas": with_pandas, "lossbayes": with_lossbayes}[job](path)
    seconds, megabytes = time.process_time() - start, peak_megabytes() - before
    print(json.dumps([seconds, megabytes, table.to_numpy().tolist()]))


def best(job, path, repeats=3):
    command = [sys.executable, __file__, "--job", job, str(path)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return min(run[0] for run in runs), min(run[1] for run in runs), runs[0][2]


def invent(rows):
    rng = np.random.default_rng(1)
    days = np.datetime64("2010-01-01") + rng.integers(0, 5479, rows)
    return pd.DataFrame(
        {
            "claim_id": np.char.add("C", (10**7 + rng.permutation(rows)).astype(str)),
            "date": days.astype(str),
            "cell": rng.choice(["fire", "flood", "fraud", "hail", "outage", "theft"], rows),
            "region": rng.choice(["north", "south", "east", "west"], rows),
            "loss": rng.lognormal(8, 1.5, rows).round(2),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="?", type=int, default=1_000_000)
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        return measure(*arguments.job)
    log, met = invent(arguments.rows), True
    print("| Log | pandas | lossbayes | Time | Memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, columns in LOGS.items():
            path = Path(folder, "log.csv")
            log[columns].to_csv(path, index=False)
            theirs, ours = best("pandas", path), best("lossbayes", path)
            np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-12)
            slower, larger = ours[0] / theirs[0], ours[1] / theirs[1]
            each = " | ".join(f"{run[0]:.2f} s, {run[1]:.0f} MB" for run in (theirs, ours))
            print(f"| {name} | {each} | {slower:.1f} times | {larger:.1f} times |")
            met &= slower <= 4 and larger <= 2
    return 0 if met else "over 4 times the time or 2 times the memory of pandas"


if __name__ == "__main__":
    sys.exit(main())
