"""The inputs of a loss ratio's fit, and how they could have been different."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lossbayes._core.call import Lost
from lossbayes._ratio.backtest import backtest_loss_ratio
from lossbayes._ratio.fit import fit_loss_ratio
from lossbayes._ratio.result import LossRatioFit
from lossbayes._result import Result
from lossbayes._review import trials as common
from lossbayes._review.compare import past_rows
from lossbayes._review.review import Review
from lossbayes._review.trials import Trial, UnknownError
from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.numerics._ratio.evidence import CONJUGATE_FAMILIES, weigh
from lossbayes.numerics._ratio.normal import PRIOR_POWERS

_FEWEST_FOR_BACKTEST = 8


class RatioReview(Review):
    subject = "the fit of one loss ratio"
    fit: LossRatioFit

    def _arguments(self) -> dict[str, Any]:
        restored = self.fit._restored_call().arguments
        # A saved fit lacks only its code. The rest is in one form, however it was given.
        given = self.fit._call.arguments if self.fit._call else restored
        found = {k: given[k] if isinstance(x, Lost) else x for k, x in restored.items() if k != "x"}
        if any(isinstance(value, Lost) for value in found.values()):
            raise UnknownError(common.NO_CODE)
        if found["priors"]:
            found["prior"] = given["prior"]
        if callable(found["families"]):
            found["families"] = [found["families"]]
        seed = found["random_seed"] or 0
        return {"data": self.fit.x, **found, "random_seed": seed}

    def fitted(self, arguments: Mapping[str, Any]) -> LossRatioFit:
        options: dict[str, Any] = {**arguments, "priors": arguments["priors"] or None}
        return fit_loss_ratio(options.pop("data"), **options)

    def past(self, data: Any) -> Any:
        return past_rows(self.fit.x, data)

    def data_tests(self) -> Iterator[tuple[str, str, Any]]:
        x = self.fit.x
        yield common.LARGEST, common.WITHOUT_LARGEST, np.delete(x, x.argmax())
        yield common.LARGEST, common.TWICE_LARGEST, np.append(x, 2 * x.max())
        yield from common.period_tests("period", [""], lambda first: x[1:] if first else x[:-1])

    def prior_trials(self) -> Iterator[Trial]:
        prior, own = self.arguments["prior"], self.arguments["priors"] or {}
        if not isinstance(prior, str):
            for topic, name, firmness in common.prior_names("mu and tau"):
                yield Trial(topic, name, partial(self.again, prior=_firmer(prior, firmness)))
        elif self.fit._state.candidates.weights.keys() & CONJUGATE_FAMILIES:
            # An improper prior has no weight to double, so the other usual ones stand in.
            for other in (name for name in PRIOR_POWERS if name != prior):
                make = partial(self.again, prior=other)
                yield Trial("the choice of prior", f"the {other} prior", make)
        if own:
            from lossbayes.models._priors import is_fixed
            from lossbayes.models._ratio.with_priors import stretched

            for variable in (name for name, each in own.items() if not is_fixed(each)):
                for topic, name, firmness in common.prior_names(variable):
                    priors = {**own, variable: partial(stretched, own[variable], firmness**-0.5)}
                    yield Trial(topic, name, partial(self.again, priors=priors))
        elif self.fit._state.candidates.own:
            from lossbayes._review.tilts import prior_tilts

            yield from prior_tilts(self)

    def family_trials(self) -> Iterator[Trial]:
        state = self.fit._state
        for family in state.average.families if len(state.average.families) > 1 else ():
            make = partial(self._alone, family)
            yield Trial(common.FAMILY, f"the {family.name} alone", make, portable=False)

    def _alone(self, family: Any) -> LossRatioFit:
        state = self.fit._state
        alone = replace(state.candidates, weights={family.name: 1.0})
        return LossRatioFit(replace(state, average=weigh([family], alone)), self.fit._cap)

    def backtests(self, **running: Any) -> dict[str, Result]:
        # A family with code of its own would take seconds for each value.
        if len(self.fit.x) < _FEWEST_FOR_BACKTEST or self.fit._state.candidates.own:
            return {}
        options = {k: self.arguments[k] for k in ("prior", "families", "weights", "evidence")}
        return {"": backtest_loss_ratio(self.fit.x, **options)}


def _firmer(prior: Any, firmness: float) -> Any:
    """As if so many times as many observations had shown the same mean and variance."""
    if isinstance(prior, Mapping):
        return {name: _firmer(each, firmness) for name, each in prior.items()}
    if not isinstance(prior, NormalGammaPrior):
        return prior
    return replace(prior, **{k: firmness * getattr(prior, k) for k in ("alpha", "beta", "delta")})
