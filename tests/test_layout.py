"""The rules of the package's layout."""

import ast
import dataclasses
import graphlib
import importlib
import importlib.util
import inspect
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import lossbayes as lb
from lossbayes.numerics._compiled import jit
from tests.release import interface

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
MOST_MODULES = 15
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


def package_of(folder):
    return "lossbayes" if folder == "api" else f"lossbayes.{folder}"


def modules(root=ROOT):
    """Each module's file, by its name once installed."""
    found = {}
    for folder in MAY_IMPORT:
        for path in sorted((root / folder).rglob("*.py")):
            parts = path.relative_to(root / folder).with_suffix("").parts
            found[".".join([package_of(folder), *parts]).removesuffix(".__init__")] = path
    return found


def imported_names(path, everywhere=True):
    """Yield each name that a file imports; relative ones start with a dot."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree) if everywhere else tree.body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = "." * node.level + (f"{node.module}." if node.module else "")
            yield from (start + alias.name for alias in node.names)


def imports(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        yield from ((path.name, name) for name in imported_names(path))


def import_graph(root=ROOT, everywhere=True):
    """The modules that each imports: anywhere in its text, or only as it loads."""
    files, graph = modules(root), {}
    for module, path in files.items():
        names = set(imported_names(path, everywhere))
        if everywhere and (stub := path.with_suffix(".pyi")).exists():
            # A package loads what its stub lists, on first use.
            names |= {importlib.util.resolve_name(name, module) for name in imported_names(stub)}
        owners = {name if name in files else name.rpartition(".")[0] for name in names}
        graph[module] = owners & files.keys()
    return graph


def cycles(graph):
    """Yield cycles, and cut each one, until none is left."""
    while True:
        try:
            return graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            graph[cycle[0]].remove(cycle[1])
            yield " imports ".join(cycle)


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


def test_no_modules_import_each_other():
    found = list(cycles(import_graph()))
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "line",
    [
        "from lossbayes._a import x",
        "import lossbayes._a",
        "from lossbayes import _a",
        "from lossbayes import x",
        "def f():\n    from lossbayes._a import x",
        "if TYPE_CHECKING:\n    from lossbayes._a import x",
    ],
)
def test_a_cycle_is_found_however_it_is_written(line, tmp_path):
    files = {
        "api/__init__.py": "",
        "api/__init__.pyi": "from ._a import x as x",
        "api/_a.py": "from lossbayes.data._b.c import y",
        "data/_b/c.py": "from lossbayes.data._b import d",
        "data/_b/d.py": "import math",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert list(cycles(import_graph(tmp_path))) == []
    (tmp_path / "data/_b/d.py").write_text(line, encoding="utf-8")
    (cycle,) = cycles(import_graph(tmp_path))
    assert "lossbayes._a imports lossbayes.data._b.c" in cycle


def test_no_folder_holds_too_many_modules():
    paths = [path for folder in [*MAY_IMPORT, "tests"] for path in (ROOT / folder).rglob("*.py")]
    sizes = Counter(path.parent for path in paths if path.name != "__init__.py")
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}


def test_every_package_is_in_the_wheel():
    """An editable install finds a package that the list omits, so only users would miss it."""
    files = modules()
    packages = {name for name, path in files.items() if path.name == "__init__.py"}
    assert packages == set(PROJECT["tool"]["setuptools"]["packages"])
    assert {name.rpartition(".")[0] for name in files.keys() - {"lossbayes"}} <= packages


def test_no_module_is_public_by_accident():
    public = {name for name in modules() if "._" not in name}
    assert public == set(map(package_of, MAY_IMPORT))


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_every_public_name_has_a_docstring(folder):
    package = importlib.import_module(package_of(folder))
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


def undocumented(parameters, docstring, sections=("Parameters", "Other Parameters")):
    """The parameters that head no entry in these sections of a numpydoc docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", docstring or "", flags=re.MULTILINE)
    text = "".join(
        body for title, body in zip(parts[::2], parts[1::2], strict=True) if title in sections
    )
    listed = re.findall(r"\w+", " ".join(re.findall(r"^[^\s:][^:\n]*", text, re.MULTILINE)))
    return [parameter.name for parameter in parameters if parameter.name not in listed]


def docstring_gaps(name, value):
    if inspect.isroutine(value):
        yield name, undocumented(interface.parameters(value), inspect.getdoc(value))
    elif inspect.isclass(value):
        if interface.is_constructed_by_users(value):
            sections = ["Parameters", *["Attributes"] * dataclasses.is_dataclass(value)]
            arguments = interface.parameters(value.__init__)
            yield name, undocumented(arguments, inspect.getdoc(value), sections)
        for key in set(interface.members(value)) - interface.PROTOCOLS - interface.PYMC_HOOKS:
            if inspect.isroutine(member := getattr(value, key, None)) and callable(member):
                yield from docstring_gaps(f"{name}.{key}", member)


@pytest.mark.parametrize("package", interface.PACKAGES)
def test_docstrings_list_every_parameter(package):
    gaps = [
        f"{place} omits {', '.join(missing)}"
        for name, value in interface.public_objects()
        if name.rpartition(".")[0] == package
        for place, missing in docstring_gaps(name, value)
        if missing
    ]
    assert not gaps, "\n".join(sorted(gaps))


def test_a_parameter_that_is_only_mentioned_is_not_documented():
    def function(low, high, level, seed, size, **changes):
        """Take a level.

        Parameters
        ----------
        low, high : float, or size
            They depend on the seed.
        **changes
            Passed on.

        Returns
        -------
        level : float
        """

    assert dict(docstring_gaps("f", function)) == {"f": ["level", "seed", "size"]}


def fresh_key(module):
    for value in vars(jit).values():
        if hasattr(value, "cache_clear"):
            value.cache_clear()
    return jit.source_key(module)


@pytest.mark.slow
def test_a_kernels_cache_key_changes_with_all_that_it_imports(tmp_path, monkeypatch):
    graph = import_graph(everywhere=False)

    def needs(module):
        return {module}.union(*map(needs, graph[module]))

    compiled = [module for module, imported in graph.items() if jit.__name__ in imported]
    keys = {module: fresh_key(importlib.import_module(module).__name__) for module in compiled}
    ops = "lossbayes.models._vine.ops"
    assert ops in compiled
    assert "lossbayes.numerics._compiled.elementary" in needs(ops) - graph[ops]

    copy, files = tmp_path / "edited.py", modules()
    for edited in {"lossbayes._result"}.union(*map(needs, compiled)):
        copy.write_bytes(files[edited].read_bytes() + b"EDITED = True\n")
        with monkeypatch.context() as patch:
            patch.setattr(importlib.import_module(edited), "__file__", str(copy))
            changed = {module for module in compiled if fresh_key(module) != keys[module]}
        fresh_key(ops)
        assert changed >= {module for module in compiled if edited in needs(module)}, edited
        assert bool(changed) == (edited != "lossbayes._result")


def test_both_compilers_are_given_the_key():
    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

    from lossbayes.models._vine import ops

    assert ops._evaluate.py_func.__qualname__.endswith(f"{jit.source_key(ops.__name__):08x}")
    keys = set()
    for key in (1, 2):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(ops, "source_key", lambda _, key=key: key)
            keys.add(numba_funcify_and_cache_key(ops.VineOp(), node=None)[1])
    assert len(keys) == 2


def test_the_version_has_one_source():
    assert re.fullmatch(r"\d+\.\d+\.\d+\S*", lb.__version__)
    assert PROJECT["tool"]["setuptools"]["dynamic"]["version"] == {"attr": "lossbayes.__version__"}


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
