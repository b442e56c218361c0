"""The D-vine by other means: pyvinecopulib, mpmath, and quadrature on SciPy's t distribution."""

import functools
import itertools

import mpmath as mp
import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import special


@functools.cache
def exact_parameter(family, size):
    """An Archimedean family's theta at |rho| = size."""
    with mp.workdps(30):
        tau = 2 * mp.asin(size) / mp.pi
        if family in ("clayton", "gumbel"):
            return (2 * tau if family == "clayton" else 1) / (1 - tau)

        def gap(theta):
            if family == "joe":
                return 1 + 2 * (mp.digamma(2) - mp.digamma(2 / theta + 1)) / (2 - theta) - tau
            integral = mp.quad(lambda t: t / mp.expm1(t), [0, theta])
            return 1 - 4 / theta + 4 * integral / theta**2 - tau

        start = 1 + 1.9 * tau / (1 - tau) if family == "joe" else 6 * tau / (1 - tau)
        return mp.findroot(gap, (start, start * 1.001))


def _peer_pair(name, rho, nu):
    family = name.removeprefix("survival_")
    if family == "t":
        return pv.Bicop(family=pv.BicopFamily.student, parameters=np.array([[rho], [nu]]))
    parameter, rotation = rho, 0
    if family == "frank":
        parameter = np.sign(rho) * float(exact_parameter(family, abs(rho)))
    elif family != "gaussian":
        parameter = float(exact_parameter(family, abs(rho)))
        rotation = ((270 if rho < 0 else 0) + (0 if family == name else 180)) % 360
    kind = getattr(pv.BicopFamily, family)
    return pv.Bicop(family=kind, rotation=rotation, parameters=np.array([[parameter]]))


def peer_vine(rho, nu, included=None, families="t", cells=None):
    """Given `cells`, the vine has only the trees that `rho` fills."""
    cells = cells or (1 + int(np.sqrt(1 + 8 * len(rho)))) // 2
    settings = np.broadcast_arrays(families, rho, nu, True if included is None else included)
    pairs = iter(
        _peer_pair(name, r, n) if on else pv.Bicop()
        for name, r, n, on in zip(*(each.tolist() for each in settings), strict=True)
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


def _t_pair(first, last, r, n):
    x, y = _quantile(first, n), _quantile(last, n)
    form = (x * x - 2 * r * x * y + y * y) / (n * (1 - r * r))
    total = mp.loggamma(n / 2 + 1) + mp.loggamma(n / 2) - 2 * mp.loggamma((n + 1) / 2)
    total += (n + 1) / 2 * mp.log((1 + x * x / n) * (1 + y * y / n))
    total -= (n + 2) / 2 * mp.log1p(form) + mp.log(1 - r * r) / 2
    return total, [
        _tail((a - r * b) * mp.sqrt((n + 1) / ((n + b * b) * (1 - r * r))), n + 1)
        for a, b in ((x, y), (y, x))
    ]


def _gaussian_pair(first, last, r):
    x, y = (
        side * mp.findroot(lambda z, p=p: mp.log(mp.ncdf(-z) / p), mp.sqrt(-2 * mp.log(p)))
        for side, p in (first, last)
    )
    total = (2 * r * x * y - r * r * (x * x + y * y)) / (2 * (1 - r * r)) - mp.log(1 - r * r) / 2
    scores = [(a - r * b) / mp.sqrt(1 - r * r) for a, b in ((x, y), (y, x))]
    return total, [_side_and_tail(score, "normal") for score in scores]


def _textbook(family, u, v, theta):
    """The density and h(u | v), in their usual forms, which need very many digits."""
    if family == "clayton":
        s = u**-theta + v**-theta - 1
        h = v ** (-theta - 1) * s ** (-1 - 1 / theta)
        return h * (1 + theta) * u ** (-theta - 1) / s, h
    if family == "gumbel":
        x, y = -mp.log(u), -mp.log(v)
        a = (x**theta + y**theta) ** (1 / theta)
        h = mp.exp(-a) / v * (y / a) ** (theta - 1)
        return h / u * (x / a) ** (theta - 1) * (a + theta - 1) / a, h
    if family == "joe":
        a, b = (1 - u) ** theta, (1 - v) ** theta
        s = a + b - a * b
        common = s ** (1 / theta - 1) * b / (1 - v)
        return common / s * a / (1 - u) * (theta - 1 + s), common * (1 - a)
    a, b, whole = (mp.expm1(-theta * t) for t in (u, v, 1))
    return -theta * whole * (1 + a) * (1 + b) / (whole + a * b) ** 2, a * (1 + b) / (whole + a * b)


def _archimedean_pair(first, last, r, name):
    family = name.removeprefix("survival_")
    theta, turn = exact_parameter(family, float(abs(r))), 1 if family == name else -1
    signs = turn, turn * mp.sign(r)
    with mp.workdps(1100 - int(mp.log10(min(first[1], last[1])))):
        u, v = (
            1 - tail if side * sign > 0 else tail
            for (side, tail), sign in zip((first, last), signs, strict=True)
        )
        (density, left), (_, right) = _textbook(family, u, v, theta), _textbook(family, v, u, theta)
        return mp.log(density), [
            (sign * mp.sign(h - 0.5), min(h, 1 - h))
            for sign, h in zip(signs, (left, right), strict=True)
        ]


def exact_logpdf(row, rho, nu, scale="uniform", families="t"):
    with mp.workdps(50):
        pairs = zip(
            *(each.tolist() for each in np.broadcast_arrays(families, rho, nu)), strict=True
        )
        left = right = [_side_and_tail(value, scale) for value in row]
        total = 0
        while len(left) > 1:
            conditioned = []
            for first, last in zip(left[:-1], right[1:], strict=True):
                name, r, n = next(pairs)
                if name == "t":
                    term, both = _t_pair(first, last, mp.mpf(r), mp.mpf(n))
                elif name == "gaussian":
                    term, both = _gaussian_pair(first, last, mp.mpf(r))
                else:
                    term, both = _archimedean_pair(first, last, mp.mpf(r), name)
                total += term
                conditioned.append(both)
            left, right = zip(*conditioned, strict=True)
        return float(total)


def differences(function, x, step=1e-6):
    x = np.array(x, dtype=float)
    shifts = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(function(x + d) - function(x - d)) / (2 * step) for d in shifts]
    return np.reshape(slopes, x.shape)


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
