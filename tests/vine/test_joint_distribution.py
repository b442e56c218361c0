"""Geweke (2004), "Getting it right": alternate a step with fresh data, and get the prior back."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import lossbayes as lb
from lossbayes.data._margins.table import BinnedTable, bin_table
from lossbayes.diagnostics._mixing import mcse_mean
from lossbayes.numerics._pairs.registry import NAMES
from lossbayes.numerics._vine import replicates
from lossbayes.numerics._vine.binned import BinnedLikelihood, RowGroup, box_edges
from lossbayes.numerics._vine.program import MARGINAL, TRUNCATED
from lossbayes.samplers._gibbs import bins as bin_gibbs
from lossbayes.samplers._gibbs import copula as copula_metropolis
from lossbayes.samplers._gibbs import latents as latent_metropolis
from lossbayes.samplers._hmc import gaussian_split, hamiltonian, paths
from lossbayes.samplers._hmc.metric import Metric
from lossbayes.samplers._latents import carried
from lossbayes.samplers._vine import family_frame, family_moves, jumps, local, refresh
from tests.vine.helpers import ERRORS, JOINT, crooked_transport

pytestmark = pytest.mark.slow

ROWS, CELLS, SWEEPS = 4, 3, 4000
# The first bin is light enough for the move that redraws empty bins.
PRIOR = np.array([0.5, 1.0, 3.0])
SPLIT = [
    RowGroup(np.array([0, 1]), (TRUNCATED,) * 3, (1, 2, 0)),
    RowGroup(np.array([2, 3]), (MARGINAL, TRUNCATED, MARGINAL)),
]


def draw_parameters(rng, select):
    shares = rng.dirichlet(PRIOR, CELLS)
    rows = np.array([ROWS - 1, ROWS, ROWS])
    point = {
        "rho_interval__": rng.logistic(size=3),
        "nu_interval__": np.array(rng.logistic()),
        "bin_weight": np.log(shares * rng.gamma(PRIOR.sum() + rows)[:, None]).ravel(),
    }
    return point | ({"included": rng.integers(2, size=3)} if select else {})


def decode(point):
    shares = special.softmax(point["bin_weight"].reshape(CELLS, -1), axis=1)
    nu = 1 + 19 * special.expit(point["nu_interval__"])
    return lb.DVine(np.tanh(point["rho_interval__"] / 2), nu, point.get("included")), shares.cumsum(
        axis=1
    )


def draw_data(point, rng):
    vine, cdf = decode(point)
    u = vine.rvs(ROWS, rng)
    bins = (u[..., None] >= cdf[:, :-1]).sum(axis=2)
    bins[0, 0] = -1
    low, high = box_edges(bins, cdf)
    return bins, point | {"latent_score": special.ndtri((u - low) / (high - low))}


def statistics(point, bins):
    vine, cdf = decode(point)
    low, high = box_edges(bins, cdf)
    u = np.clip(low + special.ndtr(point["latent_score"]) * (high - low), 1e-15, 1 - 1e-15)
    fit = (vine.rosenblatt(u) - 0.5) ** 2
    rho = vine.rho
    return np.r_[
        rho,
        rho**2,
        vine.nu,
        vine.nu**2,
        vine.included,
        cdf[:, :2].ravel(),
        np.sqrt(cdf[:, 0]),
        u.mean(axis=0),
        fit.mean(axis=0),
    ]


def largest_z(step_class):
    select = step_class is lb.samplers.ReversibleJump
    table = pd.DataFrame(np.tile([[1.5], [1.6], [2.5], [2.6]], (2, CELLS)), columns=list("abc"))
    table.iloc[4:] = table.iloc[0, 0] = np.nan
    binned = bin_table(table, [0, 1, 2, 3])
    binned = BinnedTable(binned.losses[:ROWS], binned.binnings)
    model = lb.models.vine_model(binned, concentration=PRIOR, select=select, **JOINT)
    rng = np.random.default_rng(2)
    step = step_class(
        model=model, rng=3, **({"sweeps": 1} if issubclass(step_class, lb.samplers.VineHMC) else {})
    )
    step.stop_tuning()
    if isinstance(step, lb.samplers.VineHMC):
        # Long steps, so that the finer ones are called for; and local steps for two rows.
        step._move.step_size.value = 1.2
        step._refresh.sizes.value[::2] = 0.5
        step._move.metric = hamiltonian.initial_metric(
            np.zeros(step._target.space.size), step._move.shape, step._move.others
        )
    if step_class is lb.samplers.CopulaMetropolis:
        step._scales.value *= 6
    if select:
        step._jumps.on = np.array([[0.5], [0.6]]) * np.ones_like(step._jumps.on)
    moved = [value.name for value in step.vars]
    point, chain, direct = draw_parameters(rng, select), [], []
    for _ in range(SWEEPS):
        bins, fresh = draw_data(draw_parameters(rng, select), rng)
        direct.append(statistics(fresh, bins))
        # What the step leaves alone is drawn from its prior.
        bins, point = draw_data(fresh | {name: point[name] for name in moved if name in point}, rng)
        groups = (
            SPLIT
            if isinstance(step, lb.samplers.VineHMC)
            else [step._target.likelihood._groups[0][0]]
        )
        step._target.likelihood, step._bins, step._last = BinnedLikelihood(bins, groups), bins, None
        point, _ = step.step(point)
        chain.append(statistics(point, bins))
        if is_caught(chain, direct):
            break
    return largest_gap(np.array(chain), np.array(direct))


def is_caught(chain, direct):
    """Whether a run can stop early. The sound steps face the same looks as the broken ones."""
    return len(chain) % 500 == 0 and largest_gap(np.array(chain), np.array(direct)) > 1.5 * ERRORS


def largest_gap(chain, direct):
    varies = direct.std(axis=0) > 0
    error = np.hypot(
        np.nan_to_num(mcse_mean(chain[None])), direct.std(axis=0) / np.sqrt(len(direct))
    )
    return np.abs((chain.mean(axis=0) - direct.mean(axis=0))[varies] / error[varies]).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["BinGibbs", "LatentMetropolis", "CopulaMetropolis", "VineHMC", "ReversibleJump"]
)
def test_each_step_keeps_the_joint_distribution(name):
    assert largest_z(getattr(lb.samplers, name)) < ERRORS


def accepting_all(log_ratio, rng):
    return log_ratio > -np.inf


def scan_accepting_all(*arguments, scan=bin_gibbs._scan):
    arguments[5][1] = -np.inf
    return scan(*arguments)


def rows_accepting_all(target, state, proposed, rng, update=refresh.update_rows):
    return update(target, state._replace(rows=state.rows - 1e3), proposed, rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "module", "function", "broken"),
    [
        ("BinGibbs", bin_gibbs, "_scan", scan_accepting_all),
        ("LatentMetropolis", latent_metropolis, "update_rows", rows_accepting_all),
        ("CopulaMetropolis", copula_metropolis, "accepts", accepting_all),
        ("VineHMC", paths, "accepts", accepting_all),
        ("VineHMC", refresh, "accepts", accepting_all),
        ("ReversibleJump", jumps, "_log_logistic", lambda *_: 0.0),
    ],
    ids=["bins", "latents", "copula", "hamiltonian", "empty bins", "jumps"],
)
def test_a_broken_acceptance_ratio_is_caught(monkeypatch, name, module, function, broken):
    monkeypatch.setattr(module, function, broken)
    assert largest_z(getattr(lb.samplers, name)) > ERRORS


def largest_z_at_fixed_margins(move):
    """For a copula alone: "split" and "carried" on three cells, and the others on five."""
    cells, trees, select = (
        (3, 2, False) if move in ("split", "carried") else (5, 1, move == "jumps")
    )
    table = pd.DataFrame(
        np.tile([[0.5], [0.6], [1.5], [2.5]], (3, cells)), columns=list("abcde")[:cells]
    )
    model = lb.models.vine_model(
        table, bins=[0, 1, 2, 3], margins="empirical", trees=trees, select=select
    )
    step = (lb.samplers.ReversibleJump if select else lb.samplers.VineHMC)(
        model=model, rng=3, sweeps=1
    )
    step.stop_tuning()
    step._refresh.period, step._latents = 1, None
    rng, pairs = np.random.default_rng(2), len(model.coords["pair"])
    cdf = np.tile([0.5, 0.75, 1], (cells, 1))
    assert isinstance(step._move, gaussian_split.GaussianSplit) != select
    step._move.step_size.value = 1.2 if select else 3.0
    if select:
        step._move.metric = Metric(np.ones(pairs + 1), np.empty((0, pairs + 1)), np.empty(0))
    else:
        # A poor Gaussian, and a step size at which paths have no kick, one, or finer ones.
        across = np.full((1, pairs + 1), (pairs + 1) ** -0.5)
        metric = Metric(np.full(pairs + 1, 1.3), across, np.array([1.6]))
        step._move.set_gaussian(np.full(pairs + 1, 0.3), metric)

    def from_prior():
        point = {"rho_interval__": rng.logistic(size=pairs), "nu_interval__": rng.logistic(size=())}
        return point | ({"included": rng.integers(2, size=pairs)} if select else {})

    def vine_of(point):
        rho, nu = (
            np.tanh(point["rho_interval__"] / 2),
            1 + 19 * special.expit(point["nu_interval__"]),
        )
        return lb.DVine(rho, nu, point.get("included"), trees=trees)

    def with_data(point):
        u = vine_of(point).rvs(ROWS, rng)
        bins = (u[..., None] >= cdf[:, :-1]).sum(axis=2)
        bins[0, 0] = -1
        low, high = box_edges(bins, cdf)
        return bins, point | {"latent_score": special.ndtri((u - low) / (high - low))}

    def summarise(bins, point):
        vine, (low, high) = vine_of(point), box_edges(bins, cdf)
        u = np.clip(low + special.ndtr(point["latent_score"]) * (high - low), 1e-15, 1 - 1e-15)
        fit = ((vine.rosenblatt(u) - 0.5) ** 2).mean(axis=0)
        rho, nu = vine.rho, vine.nu
        of_latents = np.r_[fit, fit.sum(), (point["latent_score"] ** 2).mean()]
        return np.r_[rho, rho**2, (rho**2).sum(), nu, nu**2, vine.included, of_latents]

    point, chain, direct = from_prior(), [], []
    for _ in range(SWEEPS // 2):
        direct.append(summarise(*with_data(from_prior())))
        bins, point = with_data(point)
        step._target.likelihood, step._last = BinnedLikelihood.conditional(bins), None
        if move == "carried":
            transport = crooked_transport(np.array([0, 0, 1, 0]), 0.5)
            step._target.likelihood = carried.CarriedLikelihood(step._target.likelihood, transport)
        if move == "blocks":
            step._refresh = local.BlockRefresh.for_bins(bins, trees, size=2)
        if move == "jumps":
            step._local = local.LocalTarget(step._target, bins, trees)
        point, _ = step.step(point)
        chain.append(summarise(bins, point))
        if is_caught(chain, direct):
            break
    return largest_gap(np.array(chain), np.array(direct))


@pytest.mark.slow
@pytest.mark.parametrize("move", ["split", "carried", "blocks", "jumps"])
def test_each_move_at_fixed_margins_keeps_the_joint_distribution(move):
    assert largest_z_at_fixed_margins(move) < ERRORS


def without_factors(*arguments, move=carried._move):
    moved, log_factors, scores = move(*arguments)
    return moved, 0 * log_factors, scores


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "owner", "function", "broken"),
    [
        ("split", gaussian_split, "_kinetic", lambda momentum: 2.0),
        ("carried", carried, "_move", without_factors),
        ("blocks", local, "_accepted_rows", lambda old, new, rng: np.flatnonzero(new > -np.inf)),
        ("jumps", local.Window, "positions", lambda window, whole: whole[:, :2].copy()),
    ],
    ids=[
        "no kinetic energy",
        "no change of variables",
        "every block accepted",
        "another pair's cells",
    ],
)
def test_a_broken_move_at_fixed_margins_is_caught(monkeypatch, move, owner, function, broken):
    monkeypatch.setattr(owner, function, broken)
    assert largest_z_at_fixed_margins(move) > ERRORS


@pytest.mark.parametrize("broken", [False, True])
def test_proposing_nu_from_its_prior_keeps_its_distribution(monkeypatch, broken):
    if broken:
        monkeypatch.setattr(refresh, "_log_logistic", lambda x: 0.0)
    model = lb.models.vine_model(lb.example("thesis").iloc[:30, :3], margins="empirical")
    step, rng = lb.samplers.VineHMC(model=model), np.random.default_rng(1)
    target, entry = step._target, step._shared_nu
    state, grid, chain = step._enter(model.initial_point()), np.linspace(-15, 15, 301), []
    unit = np.arange(len(state.x)) == entry
    logs = [target.evaluate(state.x + each * unit, state.given).logp for each in grid]
    for _ in range(SWEEPS):
        state = refresh.redraw_from_prior(target, state, entry, rng)
        chain.append(abs(state.x[entry]))
    error = (np.mean(chain) - special.softmax(logs) @ abs(grid)) / mcse_mean(np.array([chain]))
    assert (abs(error) > ERRORS) == broken


def largest_z_over_families(select, windows=False):
    names, cdf = ["t", "clayton", "joe"], np.tile([0.5, 0.75, 1], (CELLS, 1))
    codes, rng = np.array([NAMES.index(name) for name in names]), np.random.default_rng(2)
    table = pd.DataFrame(np.tile([[0.5], [0.6], [1.5], [2.5]], (3, CELLS)), columns=list("abc"))
    model = lb.models.vine_model(
        table, bins=[0, 1, 2, 3], margins="empirical", families=names, select=select
    )
    step = lb.samplers.ReversibleJump(model=model, rng=3, sweeps=1)
    step.stop_tuning()
    step._move.step_size.value = 1.2
    metric = Metric(np.ones(4), np.empty((0, 4)), np.empty(0))
    if select:
        step._move.metric = metric
    else:
        step._move.set_gaussian(np.full(4, 0.2), metric)
    # Uneven proposals and a crooked frame, as if tuning had gone astray.
    moves, frame = step._families, step._families.choices.frame
    moves.weights[:], moves.effort[:], moves.changes.value = [0.6, 0.3, 0.1], 2, 1.5
    step._jumps.on[:, -1] = 0.5, 0.6
    frame.origins[:], frame.log_scales[:] = [0.0, 0.8, -0.5], [0.0, 0.5, -0.5]

    def from_prior():
        point = {"rho_interval__": rng.logistic(size=3), "nu_interval__": rng.logistic(size=())}
        point["family"] = rng.choice(codes, 3)
        return point | ({"included": rng.integers(2, size=3)} if select else {})

    def vine_of(point):
        rho, nu = np.tanh(point["rho_interval__"] / 2), special.expit(point["nu_interval__"])
        return lb.DVine(
            rho, 1 + 19 * nu, point.get("included"), [NAMES[k] for k in point["family"]]
        )

    def summarise(point, u):
        vine, chosen = vine_of(point), point["family"][:, None] == codes
        by_family = np.r_[chosen.ravel(), chosen.sum(axis=0), vine.rho @ chosen]
        fit = ((vine.rosenblatt(np.clip(u, 1e-15, 1 - 1e-15)) - 0.5) ** 2).mean(axis=0)
        return np.r_[vine.rho, vine.rho**2, vine.nu, vine.nu**2, vine.included, by_family, fit]

    point, chain, direct = from_prior(), [], []
    for _ in range(SWEEPS // 2):
        fresh = from_prior()
        direct.append(summarise(fresh, vine_of(fresh).rvs(ROWS, rng)))
        u = vine_of(point).rvs(ROWS, rng)
        bins = (u[..., None] >= cdf[:, :-1]).sum(axis=2)
        low, high = box_edges(bins, cdf)
        step._target.likelihood, step._last = BinnedLikelihood.conditional(bins), None
        if windows:
            step._local = local.LocalTarget(step._target, bins, 2)
        else:
            step._target.likelihood = replicates.ReplicatedLikelihood(
                bins, SPLIT, np.array([0, 2, 3])
            )
        point, _ = step.step(point | {"latent_score": special.ndtri((u - low) / (high - low))})
        after = low + special.ndtr(point["latent_score"]) * (high - low)
        chain.append(summarise(point, after))
        if is_caught(chain, direct):
            break
    return largest_gap(np.array(chain), np.array(direct))


@pytest.mark.parametrize(("select", "windows"), [(False, False), (True, True)])
def test_moves_among_families_keep_the_joint_distribution(select, windows):
    assert largest_z_over_families(select, windows) < ERRORS


def without_jacobian(carry):
    return lambda *arguments: 0 * carry(*arguments)


@pytest.mark.parametrize(
    ("owner", "function", "broken"),
    [
        (family_moves, "_log_proposal_ratio", lambda *_: 0.0),
        (family_frame.FamilyFrame, "carry", without_jacobian(family_frame.FamilyFrame.carry)),
        (replicates.ReplicatedLikelihood, "settle", BinnedLikelihood.settle),
    ],
    ids=["no proposal ratio", "no Jacobian", "no copy chosen"],
)
def test_a_broken_move_among_families_is_caught(monkeypatch, owner, function, broken):
    monkeypatch.setattr(owner, function, broken)
    assert largest_z_over_families(False) > ERRORS
