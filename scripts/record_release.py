"""Add what the installed lossbayes offers to the promises that tests/release checks.

Run it at a release, from the repository's root: ``python -m scripts.record_release``. It adds lines
to tests/release/promises, and saves each case that has no file of the current format in
tests/fixtures, and adds to the figures beside each. It removes no line and replaces no figure.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import h5netcdf

import lossbayes as lb
from tests.release import cases, interface, outputs
from tests.release.records import FIXTURES, PROMISES, broken, promised, saved_files


def add_promises() -> None:
    for name, survey in (interface.SURVEYS | outputs.SURVEYS).items():
        path, offered = PROMISES / f"{name}.txt", set(survey())
        earlier = promised(name) if path.exists() else set()
        if faults := broken(earlier, offered):
            sys.exit("\n".join([f"This version breaks promises in {path.name}:", *faults]))
        path.write_text("\n".join([*sorted(earlier | offered), ""]), encoding="utf-8")
        print(f"{path.name}: {len(offered - earlier)} new")


def current_format() -> int:
    with tempfile.TemporaryDirectory() as folder:
        saved = lb.present_value([1], [1]).save(Path(folder, "probe.nc"))
        with h5netcdf.File(saved, "r") as file:
            return int(file.attrs["lossbayes_format"])


def add_saved_files() -> None:
    version = current_format()
    for name, make in cases.SAVED.items():
        if not (path := FIXTURES / f"{name}-format{version}.nc").exists():
            make().save(path)
    for path in saved_files():
        target, found = path.with_suffix(".json"), outputs.saved_figures(path)
        earlier = json.loads(target.read_text(encoding="utf-8")) if target.exists() else {}
        lines = [
            f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}"
            for key, value in (found | earlier).items()
        ]
        target.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        print(f"{target.name}: {len(found.keys() - earlier.keys())} new")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lb.RiskWarning)
    add_promises()
    add_saved_files()
