"""The density, CDF and integrated CDF of a present value, each with an estimate of its error.

Totals are split into bands, each eight times the last, and each band has its own Fourier series.
The singularity at zero, which defeats a single series, then lies well outside every band. The
kinks at the losses are met by more terms, and by the delay equation, which gives each function
from its smoother integral.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from lossbayes.numerics._hazards.lattice import common_unit
from lossbayes.numerics._hazards.process import Complexes, Hazards
from lossbayes.numerics._hazards.series import CDF, DENSITY, INTEGRAL, Series
from lossbayes.numerics._hazards.transform import PERIOD, laplace_transform, log_rate_shrinkage
from lossbayes.numerics._types import Floats

Estimate = tuple[Floats, Floats]
Transform = Callable[[float, int], Complexes]

SMALLEST = 1e-300
_BAND = 8.0
_TERMS = (2**11, 2**12, 2**13, 2**15, 2**17, 2**19)
# Uncertain rates cost one FFT a hazard: this caps hazards times terms.
_WORK = 2**22
_FEW_HAZARDS = 32
_CACHED_TERMS = 2**23
_CHUNK = 2**14


class Inversion:
    """Evaluates the law of `hazards`, or the part of it that has the given `transform`."""

    def __init__(self, hazards: Hazards, transform: Transform | None = None) -> None:
        self.hazards = hazards
        self._source = transform
        self._cache: dict[tuple[int, int, int | None], Any] = {}
        self._given: dict[int, Inversion] = {}
        most = _TERMS[-1] if hazards.shapes is None else max(_WORK // len(hazards), _TERMS[0])
        self.term_counts = tuple(terms for terms in _TERMS if terms <= most)
        self._delay = transform is None and hazards.force > 0 and len(hazards) <= _FEW_HAZARDS
        # The closed form holds up to here.
        self._power_law = hazards.shapes is None and math.isinf(hazards.horizon)
        self._exact_below = hazards.losses.min() if self._power_law else 0.0
        # With so few events the plain series converges too slowly to be worth trying first.
        self._rough = self._delay and self._power_law and hazards.rates.sum() < 2 * hazards.force
        # The upper edge of one band, which fixes the others. Any edge is correct; this one lets
        # a single band serve most requests.
        self._anchor = _BAND * self._exact_below if self._rough else hazards.mean + 12 * hazards.std

    def evaluate(
        self, x: Floats, order: int, tolerance: Any, most_terms: float = np.inf
    ) -> Estimate:
        """Add terms until each error is within `tolerance`, or `most_terms` are used."""
        values, errors = np.zeros(len(x)), np.full(len(x), np.inf)
        tolerance = np.broadcast_to(tolerance, x.shape)
        pending = self._fill_closed_forms(x, order, values, errors)

        def keep_better(rows: Any, estimate: Estimate) -> Any:
            better = estimate[1] < errors[rows]
            values[rows[better]], errors[rows[better]] = estimate[0][better], estimate[1][better]
            return rows[errors[rows] > tolerance[rows]]

        delay = self._delay and order < INTEGRAL
        for start in range(0, len(pending), _CHUNK):
            rows = pending[start : start + _CHUNK]
            for terms in self.term_counts:
                if terms > most_terms or not len(rows):
                    break
                if not (delay and self._rough):
                    rows = keep_better(rows, self._from_series(x[rows], order, terms))
                if delay and len(rows):
                    estimate = self._from_delay(x[rows], order, tolerance[rows], terms)
                    rows = keep_better(rows, estimate)
        return values, errors

    def given_event(self, k: int) -> Inversion:
        """The law of the other events, given one of hazard `k`."""
        if self.hazards.shapes is None:
            return self
        if k not in self._given:
            if len(self._given) > _FEW_HAZARDS:
                self._given.clear()

            def transform(top: float, terms: int) -> Complexes:
                shrinkage = log_rate_shrinkage(self.hazards, k, top, terms)
                return self._transform(self._band(top / 2), terms) * np.exp(-shrinkage)

            self._given[k] = Inversion(self.hazards.given_event(k), transform)
            self._given[k]._anchor = self._anchor
        return self._given[k]

    def _fill_closed_forms(self, x: Floats, order: int, values: Floats, errors: Floats) -> Any:
        """Fill in the points below any event and beyond all probability; return the others."""
        hazards = self.hazards
        quiet = x < max(hazards.last_losses.min(), SMALLEST)
        far = x > hazards.mean + 1e9 * hazards.std
        errors[quiet | far] = 0
        if order != DENSITY:
            at = quiet & (x >= 0)
            values[at] = hazards.zero_probability * x[at] ** (order - 1)
            values[far] = (x[far] - hazards.mean) ** (order - 1)
        exact = (x > 0) & (x <= self._exact_below)
        if exact.any():
            total, constant = self._power_law_terms
            logs = constant + (total + order - 1) * np.log(x[exact] / self._exact_below)
            logs += (order - 1) * math.log(self._exact_below) - special.gammaln(total + order)
            values[exact] = np.exp(np.minimum(logs, 709))
            errors[exact] = 1e-14 * values[exact]
        return np.flatnonzero(~(quiet | far | exact))

    @cached_property
    def _power_law_terms(self) -> tuple[float, float]:
        thetas = self.hazards.rates / self.hazards.force
        logs = np.euler_gamma + np.log(self.hazards.losses / self._exact_below)
        return float(thetas.sum()), -float(np.sum(thetas * logs))

    def _from_delay(self, x: Floats, order: int, tolerance: Floats, terms: int) -> Estimate:
        """Use x f(x) = sum of theta (F(x - last loss) - F(x - loss)), or its integral."""
        hazards = self.hazards
        thetas = hazards.rates / hazards.force
        finer = tolerance * x / (2 * thetas.sum() + 1)
        if hazards.shapes is None:
            parts = [(self, slice(None))]
        else:
            parts = [(self.given_event(k), slice(k, k + 1)) for k in range(len(hazards))]
        values, errors = np.zeros(len(x)), np.zeros(len(x))
        for law, index in parts:
            theta = thetas[index]
            if math.isinf(hazards.horizon):
                shifts, weights = [0.0, *hazards.losses[index]], [theta.sum(), *-theta]
            else:
                shifts = [*hazards.last_losses[index], *hazards.losses[index]]
                weights = [*theta, *-theta]
            points = (x - np.array(shifts)[:, None]).ravel()
            value, error = law.evaluate(points, order + 1, np.tile(finer, len(shifts)), terms)
            error += 4e-16 * np.abs(value)
            values += np.einsum("s,sn->n", weights, value.reshape(-1, len(x)))
            errors += np.einsum("s,sn->n", np.abs(weights), error.reshape(-1, len(x)))
        if order == CDF:
            value, error = self.evaluate(x, INTEGRAL, finer, terms)
            values, errors = values + value, errors + error
        return values / x, errors / x

    def _band(self, x: Any) -> Any:
        return np.ceil((np.log(x) - math.log(self._anchor)) / math.log(_BAND)).astype(int)

    def _top(self, band: int) -> float:
        # In two steps, as the factor alone can underflow.
        return self._anchor * _BAND ** (band // 2) * _BAND ** (band - band // 2)

    def _from_series(self, x: Floats, order: int, terms: int) -> Estimate:
        values, errors = np.empty(len(x)), np.empty(len(x))
        bands = self._band(x)
        for band in np.unique(bands).tolist():
            top, rows = self._top(band), bands == band
            ripple, grain = self._ripples
            needed = max(terms, 4 * PERIOD * top / ripple)
            count = next((n for n in self.term_counts if n >= needed), self.term_counts[-1])
            key = (band, count, order)
            if key not in self._cache:
                sharpness = self.hazards.mean / self.hazards.std
                self._keep(key, Series(self._transform(band, count), order, grain / top, sharpness))
            value, error = self._cache[key](x[rows] / top)
            scale = top ** (order - 1)
            values[rows], errors[rows] = value * scale, error * scale
        return values, errors

    @cached_property
    def _ripples(self) -> tuple[float, float]:
        """The finest loss whose multiples may still show in the law, and the losses' lattice.

        Many events of nearly equal worth make a transform that dies away and then returns. A
        series that stopped in between would look converged.
        """
        hazards = self.hazards
        if math.isinf(hazards.horizon) or hazards.rates.sum() * hazards.horizon < 2:
            return math.inf, 0.0
        descending = np.argsort(-hazards.losses)
        blur = min(1.0, hazards.decay**2 / 2)
        fading = -np.cumsum(hazards.mix(np.full(len(hazards), -blur * hazards.horizon))[descending])
        visible = hazards.losses[descending][fading < 25]
        if len(visible) == len(hazards):
            return float(visible[-1]), common_unit(hazards.losses)
        return float(visible.min(initial=math.inf)), 0.0

    def _transform(self, band: int, terms: int) -> Complexes:
        key, top = (int(band), terms, None), self._top(int(band))
        if key not in self._cache:
            if self._source is None:
                self._keep(key, laplace_transform(self.hazards, top, terms))
            else:
                self._keep(key, self._source(top, terms))
        return self._cache[key]

    def _keep(self, key: tuple[int, int, int | None], value: Any) -> None:
        while sum(terms for _, terms, _ in self._cache) > _CACHED_TERMS:
            del self._cache[next(iter(self._cache))]
        self._cache[key] = value
