"""Run the notebooks: python scripts/run_notebooks.py [--quick] [NOTEBOOK ...].

A notebook fails if a cell raises an error, or gives any warning but a RiskWarning.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbformat import NotebookNode

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
SECONDS_PER_CELL = 1200
# As Python prints one: its place, category and message, and then its line of source.
WARNING = re.compile(r"^.*?:\d+: (\w*Warning): (.*)\n(?:  .*\n)?", re.MULTILINE)


def execute(notebook: NotebookNode, quick: bool) -> None:
    # With no folders to search, the only kernel is the running interpreter's.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, manager, timeout=SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
    )
    environment = {**os.environ, "LOSSBAYES_QUICK": "1" if quick else "0"}
    environment.pop("MPLBACKEND", None)  # any backend but the kernel's own would lose the plots
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # a private socket, so that the kernel opens no port
            manager.transport, manager.ip = "ipc", str(Path(folder) / "kernel")
        client.execute(cwd=folder, env=environment, cleanup_kc=True)


def risk_warnings(stderr: str) -> str:
    """Return the RiskWarnings without their file paths; pass other notices to the terminal."""
    found = WARNING.findall(stderr)
    for category, message in found:
        if category != "RiskWarning":
            raise RuntimeError(f"a cell gave a {category}: {message}")
    print(WARNING.sub("", stderr), end="", file=sys.stderr)
    return "".join(f"{category}: {message}\n" for category, message in found)


def tidy(notebook: NotebookNode) -> None:
    """Leave out what belongs to this machine, and not to the notebook."""
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", ())):
            if output.get("name") == "stderr":
                output.text = risk_warnings(output.text)
                if not output.text:
                    cell.outputs.remove(output)


def main() -> int:
    parser = argparse.ArgumentParser(description="Run notebooks, and write their outputs in place.")
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="run small, and write nothing")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        parser.error(f"there are no notebooks in {FOLDER}")

    failed = False
    for path in paths:
        start = time.perf_counter()
        try:
            notebook = nbformat.read(path, as_version=4)
            execute(notebook, arguments.quick)
            tidy(notebook)
            if not arguments.quick:
                nbformat.write(notebook, path)
        except Exception as error:  # the other notebooks still run
            failed = True
            print(f"{path.name}: FAILED\n{error}", file=sys.stderr)
        else:
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
