"""Whole commands of the vine, timed on the clock beside an earlier release.

    python benchmarks/commands.py OLD/bin/lossbayes [--motor FILE]

OLD is a virtual environment with the earlier release. FILE holds Dutang and Charpentier's
`fremotor1sev0304a`, summed by policy and cover. Each command first runs unmeasured, to warm the
caches. The last column is the VaRs' largest Monte Carlo error, over what is allowed: a twentieth of
the interval's width, or 1% of the VaR if that is more.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SHEET = Path(__file__).parent.parent / "docs" / "losses.xlsx"
JOBS = {
    "The tutorial's fit": f"vine {SHEET} --periods 12 --level 0.99 --seed 1 --report risk.html",
    "Its layer": "show fit.nc --level 0.99 --each Fire=200,2000",
    "The demo": "vine --example medical-costs --seed 1 --report demo.html",
}
NEW = [sys.executable, "-c", "from lossbayes._cli import main; main()"]


def run(program, line, folder, limit=None):
    """Return the seconds and the output. A command that passes the limit counts as that long."""
    start = time.perf_counter()
    try:
        done = subprocess.run(
            [*program, *shlex.split(line)], cwd=folder, capture_output=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return limit, ""
    if done.returncode:
        sys.exit(done.stderr.decode())
    return time.perf_counter() - start, done.stdout


def checked(line, folder):
    """The worst error over its allowance, and whether the chains converged."""
    document = json.loads(run(NEW, f"show {line} --json", folder)[1])
    errors = [
        row["var_mcse"] / max((row["upper"] - row["lower"]) / 20, row["var"] / 100)
        for row in document["tables"]["total"]
    ]
    return max(errors), bool(document["convergence"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("old", help="The earlier release's command.")
    parser.add_argument("--motor", type=Path)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--limit", type=float, help="Stop the earlier release after so long.")
    options = parser.parse_args()
    jobs = JOBS | ({"French motor": f"vine {options.motor} --seed 1"} if options.motor else {})
    print("| Command | Before, s | Now, s | Ratio | Converged | Error over allowance |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        sides = (shlex.split(options.old), theirs, options.limit), (NEW, ours, None)
        for program, folder, _ in sides:
            run(program, f"{JOBS['The demo']} --draws 20 --tune 20", folder)
        for name, line in jobs.items():
            fitting = line.startswith("vine")
            line += " --out fit.nc" * fitting
            repeats = range(1 if name == "French motor" else options.repeats)
            old, new = (min(run(p, line, *rest)[0] for _ in repeats) for p, *rest in sides)
            error, converged = checked("fit.nc" if fitting else line.removeprefix("show"), ours)
            over = "over " * (old == options.limit)
            cells = f"{over}{old:.1f} | {new:.1f} | {over}{old / new:.1f}"
            print(
                f"| {name} | {cells} | {'yes' if converged else 'no'} | {error:.2f} |", flush=True
            )


if __name__ == "__main__":
    main()
