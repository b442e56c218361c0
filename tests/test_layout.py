"""The rules of the package's layout."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "api": {"diagnostics", "samplers", "models", "risk", "data", "numerics"},
    "diagnostics": {"risk", "numerics"},
    "samplers": {"models", "numerics"},
    "models": {"data", "numerics"},
    "risk": {"data", "numerics"},
    "data": {"numerics"},
    "numerics": set(),
}
WITHOUT_PYMC = {"diagnostics", "risk", "data", "numerics"}


def imports(folder):
    """Yield each file with each name that it imports; relative ones start with a dot."""
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = ""
                if isinstance(node, ast.ImportFrom):
                    start = f"{'.' * node.level}{node.module or ''}."
                for alias in node.names:
                    yield path.name, start + alias.name


def is_allowed(folder, name):
    package, _, rest = name.partition(".")
    if package == "lossbayes":
        part = rest.partition(".")[0]
        return (part if part in MAY_IMPORT else "api") in {folder, *MAY_IMPORT[folder]}
    if package in {"pymc", "pytensor"}:
        return folder not in WITHOUT_PYMC
    return package not in {"", *MAY_IMPORT}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_are_absolute_and_run_one_way(folder):
    found = list(imports(folder))
    assert found
    assert [(file, name) for file, name in found if not is_allowed(folder, name)] == []


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_no_module_is_public_by_accident(folder):
    assert [path.name for path in (ROOT / folder).glob("[!_]*.py")] == []


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_every_public_name_has_a_docstring(folder):
    package = importlib.import_module("lossbayes" if folder == "api" else f"lossbayes.{folder}")
    public = {name: getattr(package, name) for name in package.__all__}
    missing = [name for name, value in public.items() if not value.__doc__]
    for name, value in public.items():
        ours = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("lossbayes")]
        for member in {key for c in ours for key in vars(c) if not key.startswith("_")}:
            attribute = inspect.getattr_static(value, member)
            # Functions and properties alike are descriptors.
            is_code = hasattr(attribute, "__get__") and not inspect.ismemberdescriptor(attribute)
            if is_code and not inspect.getdoc(getattr(value, member)):
                missing.append(f"{name}.{member}")
    assert missing == []


@pytest.mark.parametrize("arguments", ["", "vine", "ratio", "present-value", "show"])
def test_import_and_help_load_nothing_heavy(arguments):
    code = (
        "import sys, lossbayes._cli\n"
        "try:\n"
        "    lossbayes._cli.main()\n"
        "finally:\n"
        "    print(*sys.modules, file=sys.stderr)"
    )
    command = [sys.executable, "-c", code, *arguments.split(), "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("Usage: lossbayes")
    heavy = {"pymc", "pytensor", "arviz", "numba", "numpy", "scipy", "pandas", "matplotlib"}
    assert not heavy & set(done.stderr.split())
