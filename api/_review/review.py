"""What a model tells the validator: the inputs of a fit, and how they could have been different.

`validate` and `explain_change` are written once, on a `Review`. Each model has its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from lossbayes._review.compare import is_same
from lossbayes._review.trials import (
    EXPOSURE,
    FIRMNESS,
    NEW,
    NOISE,
    RELEASE,
    REVISED,
    REWEIGHTED,
    SEED,
    Fit,
    Make,
    Step,
    Trial,
    UnknownError,
)
from lossbayes._review.weights import effective_share, resampled_rows, smoothed
from lossbayes.numerics._types import Floats

if TYPE_CHECKING:
    from lossbayes._result import Result


class Review:
    """`shown` is a result, and `fit` is the same with no layer, condition or scale.

    Every fit that is made here is as plain as `fit`.
    """

    # What the model is called in an error.
    subject: ClassVar[str]

    def __init__(self, shown: Any) -> None:
        self.shown, self.fit = shown, shown._plain
        # Why some tests cannot be made.
        self.notes: list[str] = []

    def _arguments(self) -> dict[str, Any]:
        """The inputs by name: ``data``, any ``exposure``, the settings and those of `NOISE`."""
        raise NotImplementedError

    def fitted(self, arguments: Mapping[str, Any]) -> Fit:
        raise NotImplementedError

    def past(self, data: Any) -> Any:
        """The data of a later fit, cut to the periods of this one."""
        return data

    def data_steps(self, goal: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
        """The changes that lead to the data in `goal`. One with no name cannot move a figure."""
        yield REVISED, {"data": self.past(goal["data"])}
        yield NEW, {"data": goal["data"]}

    def data_tests(self) -> Iterator[tuple[str, str, Any]]:
        """The topic, the name and the changed data of each test."""
        yield from ()

    def prior_trials(self) -> Iterator[Trial]:
        yield from ()

    def family_trials(self) -> Iterator[Trial]:
        yield from ()

    def backtests(self, **running: Any) -> dict[str, Result]:
        """By part, where the data allow one. `running` holds `executor` and `progressbar`."""
        return {}

    def possible_backtests(self, **running: Any) -> dict[str, Result]:
        """None where the data are too few, or where the fit's inputs are not known."""
        try:
            return self.backtests(**running)
        except ValueError:
            return {}

    @cached_property
    def arguments(self) -> dict[str, Any]:
        if self.fit._own_draws:
            raise UnknownError("its draws are your own")
        return self._arguments()

    def again(self, **changes: Any) -> Fit:
        return self.fitted(self.arguments | changes)

    def quickly(self, **changes: Any) -> Fit:
        """With half the draws. A test states its own error, and needs fewer than the fit."""
        if (draws := self.arguments.get("draws")) is not None:
            changes = {"draws": max(draws // 2, min(draws, 256))} | changes
        return self.again(**changes)

    def trials(self) -> Iterator[Trial]:
        try:
            seed = self.arguments["random_seed"]
        except UnknownError as reason:
            yield from self.trials_of_draws(str(reason))
            return
        for topic, name, data in self.data_tests():
            yield Trial(topic, name, partial(self.quickly, data=data))
        yield from self.prior_trials()
        for word, firmness in FIRMNESS.items():
            stated = self.arguments.get("scenarios", ())
            if firmer := [replace(each, strength=firmness * each.strength) for each in stated]:
                yield Trial(
                    "the scenarios", f"{word} scenarios", partial(self.quickly, scenarios=firmer)
                )
        yield from self.family_trials()
        yield Trial(SEED, "another seed", partial(self.again, random_seed=seed + 1))

    def trials_of_draws(self, reason: str) -> Iterator[Trial]:
        """The tests of a fit that cannot be made again: they need only its model and its draws."""
        from lossbayes._review.tilts import prior_tilts

        self.notes.append(f"The data, the families and the seed are not tested, since {reason}.")
        yield from prior_tilts(self)

    def reweighted(
        self, topic: str, name: str, log_weights: Floats, refit: Make, portable: bool = True
    ) -> Trial:
        """A test by weights on the draws, or by `refit` where a few draws would take them all."""
        if not (share := effective_share(log_weights)):
            return Trial(topic, name, refit, portable=portable)
        make = partial(self.resampled, smoothed(log_weights)[0])
        return Trial(topic, name, make, REWEIGHTED, False, share**-0.5)

    def _draws(self) -> Any:
        """ArviZ data with all that the figures need."""
        return self.fit.idata

    def resampled(self, log_weights: Floats) -> Fit:
        """The fit with these weights on its draws, which come chain after chain."""
        from lossbayes.diagnostics._arviz import groups_of

        groups, rows = groups_of(self._draws()), resampled_rows(log_weights)
        posterior = groups["posterior"]

        def taken(variable: Any) -> Any:
            values = variable.transpose("chain", "draw", ...)
            flat = values.to_numpy().reshape(len(rows), *values.shape[2:])
            return values.copy(data=flat[rows].reshape(values.shape))

        kept = {name: groups[name] for name in ("observed_data", "constant_data") if name in groups}
        return self.fit._from_draws(kept | {"posterior": posterior.map(taken)})

    def steps(self, new: Review, from_scratch: bool) -> tuple[list[Step], bool]:
        """The changes that lead to the inputs of `new`, and whether its noise differs too.

        `from_scratch` begins with this fit's own inputs, as today's release fits them.
        """
        now, goal = dict(self.arguments), new.arguments
        found = [Step(RELEASE, partial(self.fitted, now))] * from_scratch

        def change(name: str, /, **changes: Any) -> None:
            nonlocal now
            if not all(is_same(now.get(key), value) for key, value in changes.items()):
                now = now | changes
                found.extend([Step(name, partial(self.fitted, now))] * bool(name))

        if not is_same(now["data"], goal["data"]):
            for name, changes in self.data_steps(goal):
                change(name, **changes)
        change(EXPOSURE, exposure=goal.get("exposure"))
        for name in (name for name in goal if name not in ("data", "exposure", "priors", *NOISE)):
            change(f"setting: {name}", **{name: goal[name]})
        before, after = (each.get("priors") or {} for each in (now, goal))
        for name in {**before, **after}:
            priors = {**(now.get("priors") or {}), name: after.get(name)}
            if not is_same(before.get(name), after.get(name)):
                change(f"prior: {name}", priors={k: x for k, x in priors.items() if x is not None})
        return found, not all(is_same(now.get(name), goal.get(name)) for name in NOISE)

    def is_same_fit(self, other: Review) -> bool:
        """Whether two fits give the very same figures, as when only their layers differ."""
        laws, levels = [each.fit._law() for each in (self, other)], np.array([0.5, 0.9, 0.995])
        same = np.array_equal(*(law.var(levels)[0] for law in laws))
        return same and laws[0].mean == laws[1].mean
