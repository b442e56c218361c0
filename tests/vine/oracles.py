"""The D-vine by other means: pyvinecopulib, mpmath, and quadrature on SciPy's t distribution."""

import itertools

import mpmath as mp
import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import special


def peer_vine(rho, nu, included=None, cells=None):
    """Given `cells`, the vine has only the trees that `rho` fills."""
    cells = cells or (1 + int(np.sqrt(1 + 8 * len(rho)))) // 2
    flags = np.ones(len(rho)) if included is None else included
    pairs = iter(
        pv.Bicop(family=pv.BicopFamily.student, parameters=np.array([[r], [n]]))
        if on
        else pv.Bicop()
        for r, n, on in zip(rho, np.broadcast_to(nu, len(rho)), flags, strict=True)
    )
    trees = [list(itertools.islice(pairs, size)) for size in range(cells - 1, 0, -1)]
    trees = [tree for tree in trees if tree]
    structure = pv.DVineStructure(list(range(1, cells + 1)), len(trees))
    return pv.Vinecop.from_structure(structure=structure, pair_copulas=trees)


def _tail(x, nu):
    """A probability as its side and its smaller tail, so that neither end loses digits."""
    return mp.sign(x), mp.betainc(nu / 2, 0.5, 0, nu / (nu + x * x), regularized=True) / 2


def _quantile(probability, nu):
    side, tail = probability
    if side == 0:
        return mp.mpf(0)
    low, high = mp.mpf(-60), 10 - 2 * mp.log(tail) / nu

    def gap(log_x):
        return mp.log(_tail(mp.exp(log_x), nu)[1] / tail)

    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if gap(middle) > 0 else (low, middle)
    return side * mp.exp(mp.findroot(gap, (low, high), verify=False))


def _side_and_tail(value, scale):
    value = mp.mpf(value)
    if scale == "normal":
        return mp.sign(value), mp.ncdf(-abs(value))
    return mp.sign(value - 0.5), min(value, 1 - value)


def exact_logpdf(row, rho, nu, scale="uniform"):
    with mp.workdps(50):
        pairs = zip(
            map(mp.mpf, rho), map(mp.mpf, np.broadcast_to(nu, len(rho)).tolist()), strict=True
        )
        left = right = [_side_and_tail(value, scale) for value in row]
        total = 0
        while len(left) > 1:
            conditioned = []
            for first, last in zip(left[:-1], right[1:], strict=True):
                r, n = next(pairs)
                x, y = _quantile(first, n), _quantile(last, n)
                form = (x * x - 2 * r * x * y + y * y) / (n * (1 - r * r))
                total += mp.loggamma(n / 2 + 1) + mp.loggamma(n / 2) - 2 * mp.loggamma((n + 1) / 2)
                total += (n + 1) / 2 * mp.log((1 + x * x / n) * (1 + y * y / n))
                total -= (n + 2) / 2 * mp.log1p(form) + mp.log(1 - r * r) / 2
                conditioned.append(
                    [
                        _tail((a - r * b) * mp.sqrt((n + 1) / ((n + b * b) * (1 - r * r))), n + 1)
                        for a, b in ((x, y), (y, x))
                    ]
                )
            left, right = zip(*conditioned, strict=True)
        return float(total)


def nodes(count, low, high):
    """Gauss-Legendre points and weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, (high - low) * weights / 2


def _smooth_nodes(count):
    """On (0, 1), gathered toward both ends, where copulas are singular."""
    t, weights = nodes(count, 0, 1)
    return t * t * (3 - 2 * t), weights * 6 * t * (1 - t)


def h(u, v, rho, nu):
    x, y = special.stdtrit(nu, u), special.stdtrit(nu, v)
    return special.stdtr(nu + 1, (x - rho * y) * np.sqrt((nu + 1) / ((nu + y * y) * (1 - rho**2))))


def copula_cdf(u, v, rho, nu, points=24):
    return sum(w * v * h(u, t * v, rho, nu) for t, w in zip(*_smooth_nodes(points), strict=True))


def table_of(counts):
    """A table of zeros and ones with these counts of each combination."""
    counts = np.asarray(counts)
    rows = np.repeat(list(np.ndindex(counts.shape)), counts.ravel(), axis=0)
    return pd.DataFrame(rows.astype(float), columns=list("abc"[: counts.ndim]))


def two_by_two_posterior(counts, log_prior, nu_range=(1, 20), first_alone=(0, 0)):
    """Means and second moments of rho, nu and both shares of zeros.

    `first_alone` counts the zeros and ones of rows in which the second cell is missing.
    """
    axes = [nodes(28, -1, 1), nodes(14, *nu_range), nodes(22, 0, 1), nodes(22, 0, 1)]
    rho, nu, p, q = grid = np.meshgrid(*(x for x, _ in axes), indexing="ij", sparse=True)
    both = copula_cdf(p, q, rho, nu, 16)
    boxes = (both, p - both, q - both, 1 - p - q + both, p, 1 - p)
    log = log_prior(rho, nu, p, q) + sum(
        n * np.log(np.maximum(box, 1e-300))
        for n, box in zip([*np.ravel(counts), *first_alone], boxes, strict=True)
    )
    weight = np.exp(log - log.max()) * np.einsum("a,b,c,d->abcd", *(w for _, w in axes))
    return np.array([[(weight * x**power).sum() / weight.sum() for x in grid] for power in (1, 2)])


def three_cell_boxes(shares, rho, nu, included=(1, 1, 1), points=12):
    """The 2 x 2 x 2 probabilities, by integrating over the middle cell; `rho` may hold grids."""
    first, middle, last = shares
    boxes = {}
    for b, (low, high) in enumerate(((0, middle), (middle, 1))):
        for t, w in zip(*_smooth_nodes(points), strict=True):
            v = low + t * (high - low)
            left = h(first, v, rho[0], nu) if included[0] else first
            right = h(last, v, rho[1], nu) if included[1] else last
            left, right = np.clip(left, 1e-15, 1 - 1e-15), np.clip(right, 1e-15, 1 - 1e-15)
            both = copula_cdf(left, right, rho[2], nu, points) if included[2] else left * right
            corners = {
                (0, 0): both,
                (0, 1): left - both,
                (1, 0): right - both,
                (1, 1): 1 - left - right + both,
            }
            for (a, c), value in corners.items():
                boxes[a, b, c] = boxes.get((a, b, c), 0) + w * (high - low) * value
    return boxes


def model_probabilities(counts):
    """Of models 0 to 7, under uniform priors, with margins at their observed shares."""
    counts = np.asarray(counts)
    shares = [counts.take(0, axis).sum() / counts.sum() for axis in range(3)]
    axes = [nodes(18, -1, 1)] * 3 + [nodes(5, 0, np.log(20))]
    *rho, log_nu = np.meshgrid(*(x for x, _ in axes), indexing="ij", sparse=True)
    prior = np.einsum("a,b,c,d->abcd", *(w for _, w in axes)) * np.exp(log_nu)
    evidence = []
    for included in itertools.product((0, 1), repeat=3):
        boxes = three_cell_boxes(shares, rho, np.exp(log_nu), included, 9)
        log = sum(counts[key] * np.log(np.maximum(box, 1e-300)) for key, box in boxes.items())
        evidence.append((prior * np.exp(log)).sum())
    return np.array(evidence) / sum(evidence)
