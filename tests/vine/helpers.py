import warnings

import numpy as np

import lossbayes as lb
from lossbayes.diagnostics._mixing import mcse_mean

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
