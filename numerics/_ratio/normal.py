"""The normal and lognormal families, in closed form."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
from lossbayes.numerics._ratio.posterior import FamilyPosterior, Parameters, log_score_density
from lossbayes.numerics._types import Floats

# The improper priors, as the power of the precision in their density.
PRIOR_POWERS = {"jeffreys": -0.5, "reference": -1.0, "flat": 0.0}
# The square root of the Fisher determinant is (2 tau)^(-1/2). Keeping its constant makes the
# evidence of these two families comparable with the others'.
LOG_PRIOR_CONSTANT = -math.log(2) / 2
_LOG_2PI = math.log(2 * math.pi)


class NormalPosterior(FamilyPosterior):
    """A normal model of x, or of log x, under an improper or a normal-gamma prior."""

    integration = "closed form"
    log_evidence_error = 0.0

    def __init__(self, name: str, x: Floats, prior: str | NormalGammaPrior) -> None:
        self.name, self.prior, self.n = name, prior, x.size
        self.positive = name == "lognormal"
        y = np.log(x) if self.positive else x
        self.centre, self.spread = float(y.mean()), float(y.std())
        self._log_jacobian = -self.centre if self.positive else 0.0
        self.improper = prior if isinstance(prior, str) else None
        self.posterior = self._after(self.n)
        self.log_evidence = self.fractional_evidence(self.n)[0]
        if isinstance(prior, NormalGammaPrior):
            self.warnings = self._conflict(prior)

    def _after(self, size: int) -> NormalGammaPrior:
        variance = self.spread**2
        if isinstance(self.prior, NormalGammaPrior):
            return self.prior._after(size, self.centre, variance)
        degrees = size + 2 * PRIOR_POWERS[self.prior] + 1
        return NormalGammaPrior(degrees / 2, size * variance / 2, self.centre, size)

    @property
    def score_axis(self) -> tuple[float, float]:
        """The posterior mode of log tau, and roughly its standard deviation."""
        return math.log(self.posterior.alpha / self.posterior.beta), self.posterior.alpha**-0.5

    def propose_scores(self, rng: np.random.Generator) -> Floats:
        """Draw the model's coordinates from the conjugate posterior."""
        alpha = self.posterior.alpha
        return np.array([math.log(rng.gamma(alpha) / alpha) * alpha**0.5, rng.standard_normal()])

    def at_scores(self, z: Floats) -> Parameters:
        """The parameters at the model's coordinates, which are draws x 2."""
        centre, width = self.score_axis
        tau, posterior = np.exp(centre + width * z[:, 0]), self.posterior
        return {"mu": posterior.gamma + z[:, 1] / np.sqrt(posterior.delta * tau), "tau": tau}

    def cdfs(self, parameters: Parameters, y: Floats) -> Floats:
        away = (np.log(y) if self.positive else y) - parameters["mu"][:, None]
        return special.ndtr(away * np.sqrt(parameters["tau"])[:, None])

    def log_proposal(self, z: Floats) -> float:
        """The log density of `propose_scores`."""
        return log_score_density(z[0], self.posterior.alpha) - (z[1] ** 2 + _LOG_2PI) / 2

    def _conflict(self, prior: NormalGammaPrior) -> tuple[str, ...]:
        """Compare the sample's mean and variance with what the prior expects of them."""
        variance = prior.beta / prior.alpha
        t = (self.centre - prior.gamma) / math.sqrt(variance * (1 / prior.delta + 1 / self.n))
        f = self.spread**2 * self.n / (self.n - 1) / variance
        below = special.stdtr(2 * prior.alpha, t), special.fdtr(self.n - 1, 2 * prior.alpha, f)
        if all(5e-4 < p < 1 - 5e-4 for p in below):
            return ()
        return (
            f"The {self.name} family's prior conflicts with the data: it expects "
            f"{'log x' if self.positive else 'x'} to have a mean near {prior.gamma:.3g} and a "
            f"standard deviation near {math.sqrt(variance):.3g}, and the data show "
            f"{self.centre:.3g} and {self.spread:.3g}.",
        )

    def fractional_evidence(self, size: int) -> tuple[float, float]:
        constant = LOG_PRIOR_CONSTANT if isinstance(self.prior, str) else -self.prior._log_mass()
        kernel = size * (self._log_jacobian - _LOG_2PI / 2)
        return constant + kernel + self._after(size)._log_mass(), 0.0

    def _standardise(self, y: Floats, plug_in: bool) -> tuple[Floats, float]:
        p = self.posterior
        centre, scale = (
            (self.centre, self.spread)
            if plug_in
            else (p.gamma, math.sqrt(p.beta / p.alpha * (1 + 1 / p.delta)))
        )
        return ((np.log(y) if self.positive else y) - centre) / scale, scale

    def probability(self, y: Floats, upper: bool, plug_in: bool) -> Floats:
        z = self._standardise(y, plug_in)[0] * (-1 if upper else 1)
        return special.ndtr(z) if plug_in else special.stdtr(2 * self.posterior.alpha, z)

    def var_probability(self, y: Floats, level: float) -> Floats:
        # The VaR is mu + z / sqrt(tau), whose posterior is a noncentral t.
        p = self.posterior
        t = ((np.log(y) if self.positive else y) - p.gamma) * math.sqrt(p.delta * p.alpha / p.beta)
        shift = special.ndtri(level) * math.sqrt(p.delta)
        below = special.nctdtr(2 * p.alpha, shift, t)
        # SciPy gives NaN far out in a tail.
        return np.where(np.isnan(below), t > shift, below)

    def log_density(self, y: Floats, plug_in: bool) -> Floats:
        z, scale = self._standardise(y, plug_in)
        if plug_in:
            kernel = -(z * z + _LOG_2PI) / 2
        else:
            d = 2 * self.posterior.alpha
            kernel = -(d + 1) / 2 * np.log1p(z * z / d) - special.betaln(d / 2, 0.5)
            kernel -= math.log(d) / 2
        return kernel - math.log(scale) - (np.log(y) if self.positive else 0.0)

    def mean(self, plug_in: bool) -> float:
        if not self.positive:
            return self.centre if plug_in else self.posterior.gamma
        return float(np.exp(self.centre + self.spread**2 / 2)) if plug_in else math.inf

    def estimate(self) -> dict[str, float]:
        return {"mu": self.centre, "tau": self.spread**-2}

    def draw(self, size: int, rng: np.random.Generator) -> Parameters:
        return _draw(self.posterior, size, rng)

    def draw_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        return _draw(self._after(2) if isinstance(self.prior, str) else self.prior, size, rng)

    def replicate(self, parameters: Parameters, n: int, rng: np.random.Generator) -> Floats:
        mu, tau = parameters["mu"][:, None], parameters["tau"][:, None]
        with np.errstate(over="ignore"):
            y = mu + rng.standard_normal((mu.size, n)) / np.sqrt(tau)
            return np.exp(y) if self.positive else y


def _draw(p: NormalGammaPrior, size: int, rng: np.random.Generator) -> Parameters:
    # A very vague prior's precision can underflow to zero.
    tau = np.maximum(rng.gamma(p.alpha, 1 / p.beta, size), 1e-300)
    return {"mu": rng.normal(p.gamma, 1 / np.sqrt(p.delta * tau)), "tau": tau}
