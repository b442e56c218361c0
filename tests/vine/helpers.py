import warnings

import numpy as np

import lossbayes as lb
from lossbayes.diagnostics._mixing import mcse_mean
from lossbayes.samplers._latents.carried import Transport

# A correct sampler fails one comparison in about 150,000.
ERRORS = 4.5
# The model of the thesis.
JOINT = {"margins": "estimated", "tail": None}


def fit_quietly(table, **options):
    defaults = {
        "random_seed": 1,
        "progressbar": False,
        "cores": 1,
        "chains": 2,
        "draws": 200,
        "tune": 100,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.RiskWarning)
        return lb.fit_vine(table, **defaults | options)


def fit_jointly(table, **options):
    return fit_quietly(table, **JOINT | options)


def z_scores(draws, expected):
    """How many Monte Carlo errors the means of chains x draws x quantities are from `expected`."""
    return (draws.mean(axis=(0, 1)) - expected) / mcse_mean(draws)


def assert_means(draws, expected):
    scores = z_scores(np.asarray(draws, dtype=float), expected)
    assert np.abs(scores).max() < ERRORS, scores


def crooked_transport(classes, size=0.2, cells=3):
    """Random terms for a full vine with one nu, as if tuning had gone astray."""
    rng, pairs = np.random.default_rng(0), cells * (cells - 1) // 2
    terms = size * rng.standard_normal((pairs + 1, classes.max() + 1, cells + 1, cells + 1))
    terms[:, :, -1] = 0
    centres, reach = rng.uniform(-0.3, 0.3, pairs), np.full(pairs + 1, 0.7)
    return Transport(classes, terms, centres, np.array([8.0]), reach)
