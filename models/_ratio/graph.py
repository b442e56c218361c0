"""Turn a user's family function into a PyMC model, and into NumPy functions of its parameters."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import rvs_in_graph
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import FunctionGraph, clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.scalar.math import Log1mexp, Softplus
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from lossbayes.models._compat import new_model
from lossbayes.numerics._ratio.evidence import OwnFamily
from lossbayes.numerics._types import Floats

# These graphs run a few hundred times on large arrays: NumPy is done before a compiler would be.
_NUMPY_MODE = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
# PyTensor's flags belong to the process: two threads at once would restore the wrong ones.
_CHANGING_FLAGS = threading.Lock()


def call_family(family: OwnFamily, model: pm.Model) -> Any:
    """Run the function inside a model, and return the distribution of one loss ratio."""
    with model:
        outcome = family()
    op = getattr(getattr(outcome, "owner", None), "op", None)
    if not isinstance(op, RandomVariable | SymbolicRandomVariable) or outcome in model.basic_RVs:
        raise ValueError(
            f"the family {family.__name__!r} must return an unnamed distribution, such as "
            "pm.LogNormal.dist(mu, sigma); wrap an expression in pm.CustomDist.dist"
        )
    variables = [outcome, *model.free_RVs]
    if outcome.ndim or not model.free_RVs or any("float" not in v.dtype for v in variables):
        raise ValueError(
            f"the family {family.__name__!r} must describe one continuous value, "
            "with one or more named continuous parameters"
        )
    if model.observed_RVs:
        raise ValueError(f"the family {family.__name__!r} must not observe data itself")
    return outcome


def own_family_model(family: OwnFamily, x: Floats) -> pm.Model:
    """Return the model in which `x` are independent draws from a user's family."""
    model = new_model({"observation": np.arange(x.size)})
    outcomes = change_dist_size(call_family(family, model), x.size)
    with model:
        model.register_rv(outcomes, "x", observed=x, dims=("observation",))
    return model


def _numpy_function(inputs: list[Any], outputs: Any) -> Callable[..., Any]:
    function = pytensor.function(inputs, outputs, mode=_NUMPY_MODE, on_unused_input="ignore")

    def call(*arguments: Floats) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


@node_rewriter([Elemwise])
def _use_ufuncs(_: Any, node: Any) -> list[Any] | None:
    """Spell out the two common functions that PyTensor would loop over in Python."""
    if isinstance(node.op.scalar_op, Softplus):
        return [pt.maximum(node.inputs[0], 0) + pt.log1p(pt.exp(-pt.abs(node.inputs[0])))]
    if isinstance(node.op.scalar_op, Log1mexp):
        return [pt.log(-pt.expm1(node.inputs[0]))]
    return None


@node_rewriter([OpFromGraph])
def _open_logsumexp(_: Any, node: Any) -> list[Any] | None:
    """PyTensor 3 nests a mixture's sum in a graph that would run once for each element."""
    if type(node.op).__name__ != "LogSumExp":
        return None
    terms, axis = node.inputs[0], node.op.axis
    top = pt.clip(terms.max(axis, keepdims=True), -1e300, 1e300)
    return [pt.log(pt.exp(terms - top).sum(axis)) + top.sum(axis)]


def _vectorise(outputs: list[Any], batched: dict[Any, Any]) -> list[Any]:
    """Add batch dimensions; invalid parameters give -inf at their own point, and no error."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    in2out(_open_logsumexp).rewrite(graph)
    in2out(local_check_parameter_to_ninf_switch, _use_ufuncs, ignore_newtrees=True).rewrite(graph)
    return vectorize_graph(graph.outputs, batched)


class FamilyGraph:
    """A family's densities at many points of its unconstrained parameter space, one a row."""

    def __init__(self, family: OwnFamily) -> None:
        self.model = model = new_model()
        outcome = call_family(family, model)
        flat = any(isinstance(rv.owner.op, pm.Flat | pm.HalfFlat) for rv in model.free_RVs)
        # A potential has no known normalising constant.
        self.proper = not flat and not model.potentials
        # PyMC would take the parameters for part of the outcome's randomness, so make them inputs.
        self._given = {rv: rv.type() for rv in model.free_RVs}
        self._outcome = clone_replace(outcome, self._given)

        with _CHANGING_FLAGS, pytensor.config.change_flags(mode=_NUMPY_MODE):
            point = model.initial_point(random_seed=0)
        initial = [point[variable.name] for variable in model.value_vars]
        self.start = np.concatenate([np.ravel(value) for value in initial])
        self._points = pt.dmatrix("points")
        slices, used = {}, 0
        for variable, value in zip(model.value_vars, initial, strict=True):
            columns = used + np.arange(value.size).reshape(value.shape)
            part = self._points[:, columns if value.ndim else used]
            slices[variable] = pt.specify_shape(part, (None, *value.shape))
            used += value.size
        parameters = model.replace_rvs_by_values(model.free_RVs)
        prior, *self._batched = _vectorise([model.logp(), *parameters], slices)
        self._parameters = _numpy_function([self._points], self._batched)
        # The prior's log density, with the Jacobian of its transforms
        self.log_prior = _numpy_function([self._points], prior)
        self.log_density = self._at_values(pm.logp)

    def _at_values(self, measure: Callable[..., Any]) -> Callable[[Floats, Floats], Floats]:
        """Return a function with a row for each point and a column for each value."""
        value, values = pt.dscalar("value"), pt.dvector("values")
        expression = measure(self._outcome, value, warn_rvs=False)
        if rvs_in_graph(expression):
            raise ValueError("every random parameter of a family of your own must have a name")
        batched = dict(zip(self._given.values(), (b[:, None] for b in self._batched), strict=True))
        (table,) = _vectorise([expression], batched | {value: values[None]})
        return _numpy_function([self._points, values], table)

    @cached_property
    def log_cdf(self) -> Callable[[Floats, Floats], Floats] | None:
        """The log distribution function, if PyMC knows it."""
        try:
            return self._at_values(pm.logcdf)
        except NotImplementedError:
            return None

    def parameters(self, points: Floats) -> dict[str, Floats]:
        """The named parameters at each point."""
        return dict(zip((rv.name for rv in self._given), self._parameters(points), strict=True))

    def draw_prior(self, size: int, rng: np.random.Generator) -> Floats:
        """Points drawn from a proper prior."""
        with np.errstate(all="ignore"):
            return np.atleast_2d(pm.draw(self._point, size, random_seed=rng, mode=_NUMPY_MODE))

    def points(self, parameters: dict[str, Floats]) -> Floats:
        """Undo `parameters`."""
        function = _numpy_function([*self._given.values()], clone_replace(self._point, self._given))
        columns = [parameters[rv.name] for rv in self._given]
        return np.array([function(*row) for row in zip(*columns, strict=True)])

    @property
    def _point(self) -> Any:
        model, values = self.model, []
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms[rv]
            values.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        return pt.concatenate([value.ravel() for value in values])

    def replicate(self, parameters: dict[str, Floats], n: int, rng: np.random.Generator) -> Floats:
        """A row of `n` outcomes for each draw of the named parameters."""
        function = pm.compile(
            list(self._given.values()),
            change_dist_size(self._outcome, n),
            random_seed=int(rng.integers(2**31)),
            mode=_NUMPY_MODE,
            on_unused_input="ignore",
        )
        columns = [parameters[rv.name] for rv in self._given]
        with np.errstate(all="ignore"):
            return np.array([function(*row) for row in zip(*columns, strict=True)])
