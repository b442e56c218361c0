"""Fit the transport of a `CarriedLikelihood`, so that it leaves the least noise.

Moving the scores s by A (s, 1) adds g . A (s, 1) + trace(A) to a row's log-weight, where g is the
gradient in s of the log-weight and of log phi(s). That is linear in A, so least squares finds the A
that best cancels what a change of the parameters does to the log-weight.
"""

from __future__ import annotations

import numpy as np

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, VineParameters
from lossbayes.samplers._latents.carried import CarriedLikelihood, Transport
from lossbayes.samplers._latents.sample import LatentSample

_STEP = 1e-5
# The priors' precision, roughly, in atanh(rho) and log(nu).
_PRIOR_PRECISION = 2.0
# An offset levels off at this many posterior standard deviations, or at the second number.
_REACH, _LONGEST_REACH = 15.0, 1.5
# For each row. It keeps a term small where the sample cannot tell its size.
_RIDGE = 1e-2
_TRIALS = 6
# A transport costs time. It must remove this much noise, and each class the second number.
_LEAST_GAIN, _LEAST_CLASS_GAIN = 5.0, 0.03


def shifted(at: VineParameters, shift: Floats) -> VineParameters:
    """Add `shift` to atanh(rho) and then to log(nu)."""
    pairs = len(at.rho)
    rho = np.tanh(np.arctanh(at.rho) + shift[:pairs])
    return at._replace(rho=rho, nu=at.nu * np.exp(shift[pairs:]))


def fit_transport(
    plain: BinnedLikelihood,
    classes: Ints,
    at: VineParameters,
    rng: np.random.Generator,
) -> BinnedLikelihood:
    """`plain` with a transport fitted about `at`, for the classes that it helps on a new sample."""
    sample = LatentSample(plain, classes, at, rng)
    steps = _STEP * np.eye(len(at.rho) + len(at.nu))
    changes = [sample.change(shifted(at, step)) / _STEP for step in steps]
    means, deviations = sample.split(np.array(changes))
    information = np.einsum("ir,jr->ij", means, means) + _PRIOR_PRECISION * np.eye(len(steps))
    root = np.linalg.cholesky(np.linalg.inv(information))
    if (np.einsum("ki,kn->in", root, deviations) ** 2).sum() < _LEAST_GAIN:
        return plain

    terms = _cancel(sample, deviations)
    reach = np.minimum(_REACH * np.sqrt((root**2).sum(axis=1)), _LONGEST_REACH)
    transport = Transport(classes, terms, at.rho, at.nu, reach)

    fresh = LatentSample(plain, classes, at, rng)
    carried = CarriedLikelihood(fresh.likelihood, transport._replace(classes=fresh.classes))
    trials = [
        shifted(at, (root * z).sum(axis=1)) for z in rng.standard_normal((_TRIALS, len(root)))
    ]
    before, after = (
        fresh.noise(np.array([fresh.change(trial, likelihood) for trial in trials]))
        for likelihood in (fresh.likelihood, carried)
    )
    helped = np.flatnonzero(before - after > _LEAST_CLASS_GAIN)
    if (before - after)[helped].sum() < _LEAST_GAIN:
        return plain
    numbers = np.where(np.isin(classes, helped), np.searchsorted(helped, classes), -1)
    return CarriedLikelihood(
        plain, transport._replace(classes=numbers, terms=terms.take(helped, axis=1))
    )


def _cancel(sample: LatentSample, deviations: Floats) -> Floats:
    """For each parameter and class, the A that best cancels the log-weights' deviations."""
    s = sample.scores
    effects = (sample.slopes - s)[:, None] * np.vstack([s, np.ones(s.shape[1])])
    effects = sample.split(effects.reshape(-1, s.shape[1]))[1]
    terms = np.zeros((len(deviations), len(sample.spans), len(s) + 1, len(s) + 1))
    for kind, (span, count) in enumerate(zip(sample.spans, sample.counts, strict=True)):
        # Products use einsum and not BLAS, whose digits may depend on the number of threads.
        gram = np.einsum("in,jn->ij", effects[:, span], effects[:, span])
        gram += (_RIDGE * count + 1e-12 * gram.trace()) * np.eye(len(gram))
        cross = np.einsum("in,kn->ik", effects[:, span], deviations[:, span])
        solution = np.einsum("ij,jk->ki", np.linalg.inv(gram), cross)
        terms[:, kind, :-1] = -solution.reshape(len(deviations), len(s), -1)
    return terms
