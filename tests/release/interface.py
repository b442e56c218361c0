"""What the imported lossbayes offers to programs and shells, as one promise a line."""

import importlib
import inspect
from inspect import Parameter

import typer

from lossbayes._cli import build_app

PACKAGES = ["lossbayes"] + [
    f"lossbayes.{name}"
    for name in ["data", "diagnostics", "models", "numerics", "risk", "samplers"]
]
# The vine's default model may improve, so long as the earlier one can be asked for.
FREE_DEFAULTS = {"margins", "tail"}
# Only PyMC calls these, with the inputs of a node in its graph.
PYMC_HOOKS = {"rv_type", "rv_op", "support_point", "logp"}
PROTOCOLS = {"__getitem__", "__iter__", "__len__", "__contains__", "__call__", "_repr_html_"}


def own_classes(value):
    return [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("lossbayes")]


def members(value):
    """The public members that lossbayes itself gives a class."""
    keys = {key for c in own_classes(value) for key in (*vars(c), *inspect.get_annotations(c))}
    return sorted(key for key in keys if not key.startswith("_") or key in PROTOCOLS)


def public_objects():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            yield f"{package.__name__}.{name}", getattr(package, name)


def is_constructed_by_users(cls):
    """Results come from fitting or loading, and distributions take the arguments of `dist`."""
    others = ("save", "value_at_risk", "dist", "with_traceback")
    return not any(hasattr(cls, name) for name in others)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [parameter for parameter in found if parameter.name != "self"]


def constructor_parameters(cls):
    """Those of `__init__`, with ``**kwargs`` spelled out where a parent of ours takes them."""
    first, *parents = [c.__init__ for c in own_classes(cls) if "__init__" in vars(c)] or [cls]
    found = parameters(first)
    for parent in parents:
        if found and found[-1].kind is Parameter.VAR_KEYWORD:
            known = {parameter.name for parameter in found[:-1]}
            found[-1:] = [each for each in parameters(parent) if each.name not in known]
    return found


def signatures():
    """Yield the name and the parameters of everything that a user calls."""
    for name, value in public_objects():
        if inspect.isclass(value):
            if is_constructed_by_users(value):
                yield name, constructor_parameters(value)
            for key in members(value):
                member = getattr(value, key, None)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                if is_method and key not in PYMC_HOOKS | PROTOCOLS:
                    yield f"{name}.{key}", parameters(member)
        elif callable(value):
            yield name, parameters(value)


def names():
    for name, value in public_objects():
        yield name
        if inspect.isclass(value):
            for parent in value.__mro__:
                if parent.__name__ in {"UserWarning", "Distribution", "BlockedStep"}:
                    yield f"{name} is a {parent.__name__}"
            for key in members(value):
                yield f"{name}.{key}{'()' if callable(getattr(value, key, None)) else ''}"


def argument_promises(name, arguments):
    yield f"{name}: can be called"
    for position, argument in enumerate(arguments):
        start = f"{name}: {argument.name}"
        if argument.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            yield f"{name}: takes {argument.kind.description} arguments"
            continue
        if argument.kind is not Parameter.KEYWORD_ONLY:
            yield f"{start} at position {position}"
        if argument.kind is not Parameter.POSITIONAL_ONLY:
            yield f"{start} by keyword"
        if argument.default is Parameter.empty:
            yield f"{start} is required"
        elif argument.name in FREE_DEFAULTS:
            yield f"{start} is optional"
        else:
            yield f"{start} defaults to {argument.default!r}"


def arguments():
    for name, found in signatures():
        yield from argument_promises(name, found)


def commands():
    root = typer.main.get_command(build_app())
    named = {f"lossbayes {name}": command for name, command in root.commands.items()}
    for name, command in {"lossbayes": root, **named}.items():
        yield f"{name}: can be called"
        for flag in root.context_settings["help_option_names"]:
            yield f"{name}: {flag} is a flag"
        positional = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            if each in positional:
                spellings = [f"argument {positional.index(each)}"]
            else:
                spellings = [*each.opts, *each.secondary_opts]
            for start in (f"{name}: {spelling}" for spelling in spellings):
                yield f"{start} {'is a flag' if getattr(each, 'is_flag', 0) else 'takes a value'}"
                if each.multiple:
                    yield f"{start} can be repeated"
                if each.required:
                    yield f"{start} is required"
                elif each.default is not None and each.name not in FREE_DEFAULTS:
                    yield f"{start} defaults to {each.default!r}"


SURVEYS = {"names": names, "arguments": arguments, "commands": commands}
