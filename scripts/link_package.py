"""Lay the package out as editors expect it, in links to the source. `make dev` runs this.

An editable install maps our folders to packages with an import hook, which editors do not follow.
A new file or folder directly in api/ can be imported at once, and editors see it after a rerun.
"""

import shutil
import sys
import sysconfig
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    if sys.prefix == sys.base_prefix:
        sys.exit("Run this in a virtual environment, as `make dev` does.")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = project["tool"]["setuptools"]["package-dir"]
    targets = {path.name: path for path in (ROOT / folders.pop("lossbayes")).iterdir()}
    targets |= {name.removeprefix("lossbayes."): ROOT / folder for name, folder in folders.items()}

    package = Path(sys.prefix, "links", "lossbayes")
    shutil.rmtree(package, ignore_errors=True)
    package.mkdir(parents=True)
    for name, target in targets.items():
        (package / name).symlink_to(target)
    path_file = Path(sysconfig.get_path("purelib"), "lossbayes-links.pth")
    path_file.write_text(f"{package.parent}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
