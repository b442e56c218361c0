"""Turn a user's family function into a PyMC model, and into NumPy functions of its parameters."""

from __future__ import annotations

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
from pytensor.graph import FunctionGraph, graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.random.op import RandomVariable

from lossbayes.numerics._checks import Floats
from lossbayes.numerics._ratio_evidence import OwnFamily

# These graphs run a few hundred times on large arrays: NumPy is done before a compiler would be.
_NUMPY_MODE = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")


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
    model = pm.Model(coords={"observation": np.arange(x.size)}, model=None)
    outcomes = change_dist_size(call_family(family, model), x.size)
    with model:
        model.register_rv(outcomes, "x", observed=x, dims="observation")
    return model


class FamilyGraph:
    """A family's densities at many points of its unconstrained parameter space, one a row."""

    def __init__(self, family: OwnFamily) -> None:
        self.model = model = pm.Model(model=None)
        self.outcome = call_family(family, model)
        flat = any(isinstance(rv.owner.op, pm.Flat | pm.HalfFlat) for rv in model.free_RVs)
        # A potential has no known normalising constant.
        self.proper = not flat and not model.potentials
        self._point, self._y = pt.dvector("point"), pt.dscalar("y")
        initial = self._initial_point()
        self.start = np.concatenate([np.ravel(initial[v.name]) for v in model.value_vars])
        self._slices, used = {}, 0
        for value in model.value_vars:
            shape, size = initial[value.name].shape, initial[value.name].size
            part = self._point[used : used + size].reshape(shape) if shape else self._point[used]
            self._slices[value] = value.type.filter_variable(part)
            used += size
        self._prior = self._compile([model.logp()])
        self._density = self._compile([pm.logp(self.outcome, self._y, warn_rvs=False)])
        self._parameters = self._compile(model.free_RVs)

    def _initial_point(self) -> dict[str, Floats]:
        with pytensor.config.change_flags(mode=_NUMPY_MODE):
            return self.model.initial_point(random_seed=0)

    def _compile(self, outputs: list[Any]) -> Callable[[Floats, Floats], list[Floats]]:
        """Outputs have a row for each point and, if they depend on it, a column for each y."""
        outputs = self.model.replace_rvs_by_values(outputs)
        graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
        in2out(local_check_parameter_to_ninf_switch, ignore_newtrees=True).rewrite(graph)
        outputs = graph_replace(graph.outputs, self._slices, strict=False)
        points, y = pt.dmatrix("points"), pt.dvector("y")
        outputs = vectorize_graph(outputs, {self._point: points[:, None], self._y: y[None]})
        function = pytensor.function(
            [points, y], outputs, mode=_NUMPY_MODE, on_unused_input="ignore"
        )

        def call(points: Floats, y: Floats) -> list[Floats]:
            with np.errstate(all="ignore"):
                return function(points, y)

        return call

    def log_prior(self, points: Floats) -> Floats:
        """The prior's log density, with the Jacobian of its transforms."""
        return np.broadcast_to(self._prior(points, np.zeros(1))[0], (len(points), 1))[:, 0]

    def log_density(self, points: Floats, y: Floats) -> Floats:
        """The log density of each y at each point."""
        return self._density(points, y)[0]

    @cached_property
    def log_cdf(self) -> Callable[[Floats, Floats], Floats] | None:
        """The log distribution function, if PyMC knows it."""
        try:
            function = self._compile([pm.logcdf(self.outcome, self._y, warn_rvs=False)])
        except NotImplementedError:
            return None
        return lambda points, y: function(points, y)[0]

    def parameters(self, points: Floats) -> dict[str, Floats]:
        """The named parameters at each point."""
        values = self._parameters(points, np.zeros(1))
        return {rv.name: v[:, 0] for rv, v in zip(self.model.free_RVs, values, strict=True)}

    def draw_prior(self, size: int, rng: np.random.Generator) -> Floats:
        """Points drawn from a proper prior."""
        model, values = self.model, []
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms[rv]
            values.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        point = pt.concatenate([value.ravel() for value in values])
        with np.errstate(all="ignore"):
            return np.atleast_2d(pm.draw(point, size, random_seed=rng, mode=_NUMPY_MODE))

    def replicate(self, parameters: dict[str, Floats], n: int, rng: np.random.Generator) -> Floats:
        """A row of `n` outcomes for each draw of the named parameters."""
        given = {rv: rv.type() for rv in self.model.free_RVs}
        outcomes = graph_replace(change_dist_size(self.outcome, n), given, strict=False)
        function = pm.compile(
            list(given.values()),
            outcomes,
            random_seed=rng,
            mode=_NUMPY_MODE,
            on_unused_input="ignore",
        )
        columns = [parameters[rv.name] for rv in given]
        with np.errstate(all="ignore"):
            return np.array([function(*row) for row in zip(*columns, strict=True)])
