"""What a result hands to a program: the names in it, and for a saved one the figures."""

import csv
import hashlib
import inspect
import json
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lossbayes as lb
from tests.release.cases import CASES, RUN, command, losses

# Properties, and methods that need no argument and draw nothing new.
FIGURES = [
    "cells", "partial", "notes", "bins", "summary", "risk", "allocation", "mean", "value_at_risk",
    "tail_value_at_risk", "parametric_margins", "x", "missing", "model_probabilities", "evidence",
    "estimates", "risk_sources", "answers", "predictions", "by_series", "zero_probability", "std",
    "skewness", "excess_kurtosis", "cumulants",
]  # fmt: skip
# A result refuses these where it has no layer, or no interval.
WHERE_OFFERED = ["var_interval", "layers"]
AFTER_SELECTION = ["inclusion", "models", "best_model", "jumps"]
REPLICATED = [
    "vine-selection-scenarios", "ratio-all-families", "hazards-counts", "events", "credibility",
]  # fmt: skip
PLOTS = {
    "vine-selection": "risk margins allocation vine models trace density autocorrelation",
    "ratio-command": "density tail answers",
    "hazards-counts": "density exceedance allocation",
    "ratio-covered": "tail answers",
    "events": "exceedance sizes counts allocation",
    "credibility": "shrinkage var tail history",
}


def groups(idata):
    names = idata.groups() if callable(idata.groups) else idata.children
    return {name: idata[name] for name in names}


def figures_by_name(result):
    selects = hasattr(result, "idata") and "included" in result.idata["posterior"]
    for name in FIGURES + WHERE_OFFERED + AFTER_SELECTION * selects:
        if hasattr(type(result), name):
            with suppress(*[ValueError, TypeError] * (name in WHERE_OFFERED)):
                value = getattr(result, name)
                yield name, value() if callable(value) else value


def table_names(name, table):
    if not isinstance(table, pd.DataFrame | pd.Series):
        return
    yield f"{name} is a {type(table).__name__} indexed by {list(table.index.names)}"
    yield from (f"{name} column {column}" for column in getattr(table, "columns", ()))
    labels = table.index.to_frame().to_numpy().ravel()
    yield from (f"{name} row {label}" for label in labels if isinstance(label, str))


def arviz_names(name, idata):
    for group, data in groups(idata).items():
        for variable in data.data_vars:
            yield f"{name} {group}/{variable}({', '.join(data[variable].dims)})"


def json_names(document):
    yield f"JSON format {document['format']}"
    yield from (f"JSON {key}" for key in document)
    yield from (f"JSON {part}/{key}" for part in ("settings", "versions") for key in document[part])
    for table, rows in document["tables"].items():
        yield from (f"JSON tables/{table}/{column}" for row in rows for column in row)


def file_names(result):
    with tempfile.TemporaryDirectory() as folder:
        yield from json_names(command("show", result.save(Path(folder, "fit.nc")), "--csv", folder))
        for path in Path(folder).glob("*.csv"):
            header = next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
            yield from (f"CSV {path.name} column {column}" for column in header)


def draw_names(case, result):
    if case == "vine-command":
        # The default model may change, and with it the sampler and its statistics.
        yield from (line for line in arviz_names("idata", result.idata) if " posterior/" in line)
    elif hasattr(result, "idata"):
        yield from arviz_names("idata", result.idata)
        yield from (f"model {name}" for name in result.model.named_vars)
    if case in REPLICATED:
        yield from (f"model {name}" for name in result.model.named_vars)
        yield from arviz_names("prior_predictive", result.prior_predictive(5, 1))
        yield from arviz_names("posterior_predictive", result.posterior_predictive(5, 1))
        yield from table_names("simulate", result.simulate(5, 1))
    if case in ("ratio-command", "hazards-counts"):
        yield from arviz_names("sample", result.sample(**RUN))


def result_names(case):
    result = CASES[case]()
    yield f"is a {type(result).__name__}"
    properties = (name for name, x in inspect.getmembers(type(result)) if isinstance(x, property))
    yield from (f"attribute {name}" for name in (*vars(result), *properties) if name[0] != "_")
    yield from file_names(result)
    yield from draw_names(case, result)
    for name, value in figures_by_name(result):
        yield from table_names(name, value)
    if case == "vine-plain":
        yield from table_names("sensitivity", result.sensitivity(0.9, bins=[3]))
    for kind in PLOTS.get(case, "").split():
        plt.close(result.plot(kind))
        yield f"plot {kind}"


def function_names():
    examples = "health thesis kondo-saito-2011 kondo-saito-2012 cas-industry cas-companies hazards"
    for name in examples.split():
        yield from table_names(f"example {name}", lb.example(name))
    log = losses().melt("date", var_name="cell", value_name="amount").dropna()
    experiment = lb.thesis_experiment(5, random_seed=1)
    yield from table_names("thesis_experiment", experiment)
    yield from (f"thesis_experiment attrs {key}" for key in experiment.attrs)
    yield from (f"thesis_experiment truth {key}" for key in experiment.attrs["truth"])
    yield from (f"sum_events attrs {key}" for key in lb.sum_events(log).attrs)
    fit = lb.load(Path(__file__).parents[1] / "fixtures" / "vine-format1.nc")
    yield from table_names("summary", lb.diagnostics.summary(fit.idata, "nu", truth={"nu": 7}))
    for function in (lb.diagnostics.nif, lb.diagnostics.geweke):
        yield from table_names(function.__name__, function(fit.idata, "nu"))


# Fitting these again would add time and few names, so only their saved files are checked.
_ONLY_SAVED = {"vine-scenarios", "vine-over", "ratio-own-family"}
_ONLY_SAVED |= {"vine-tails", "vine-what-if", "vine-backtest", "hazards-varying"}
SURVEYS = {case: partial(result_names, case) for case in CASES if case not in _ONLY_SAVED}
SURVEYS["functions"] = function_names


def plain(value):
    """The value in JSON's terms; a table becomes lists by column."""
    if isinstance(value, pd.DataFrame | pd.Series):
        columns = {str(name): plain(column.values) for name, column in pd.DataFrame(value).items()}
        return {"rows": [plain(label) for label in value.index], "columns": columns}
    return json.loads(json.dumps(np.asarray(value, dtype=object).tolist(), default=str))


def fingerprint(variable):
    values = variable.values
    values = values.astype(float) if values.dtype.kind in "biuf" else values.astype(str)
    digest = hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()
    return f"({', '.join(variable.dims)}) {digest[:16]}"


def saved_figures(path):
    """All that a saved file gives once loaded, but for the wording of warnings and assumptions."""
    result, document = lb.load(path), command("show", path)
    found = {key: document[key] for key in ("value", "settings", "source", "notes", "versions")}
    found["class"] = type(result).__name__
    if document["warnings"]:
        found["warns"] = True
    for name, rows in document["tables"].items():
        columns = rows[0] if rows else ()
        found[f"JSON {name}"] = {column: [row[column] for row in rows] for column in columns}
    found |= {f"Python {name}": plain(value) for name, value in figures_by_name(result)}
    if hasattr(result, "errors"):
        found["Python errors"] = {str(key): reason for key, reason in result.errors.items()}
    if hasattr(result, "idata"):
        for name, data in groups(result.idata).items():
            found[f"ArviZ {name}"] = {key: fingerprint(data[key]) for key in data.variables}
    return found
