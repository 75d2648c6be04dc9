"""The kernels on blocks against their definitions, in NumPy's form, the CPU's and the GPU's."""

from functools import partial
from itertools import product

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import plain
from gpu_checks import faults
from kclust_kernels import dual, lbfgs, swaps
from kclust_kernels.blocks import TILE, Blocks
from kclust_kernels.executors import EAGER, TRACED, WIDE

N, M, K = 2 * TILE, 2 * TILE - 1, 5
COSTS = np.random.default_rng(0).uniform(0.5, 6, (N, M)).astype(np.float32)
RUNS = pytest.mark.parametrize("run", [EAGER, TRACED, WIDE], ids=["numpy", "cpu", "gpu"])


@pytest.fixture
def random():
    return np.random.default_rng(1)


def tiled(values, spare=0):
    """`values` (N,), with a spare tile."""
    return np.append(values, np.full(TILE, spare)).reshape(-1, TILE).astype(np.float32)


def all_pairs(order=range(6)):
    """`COSTS` as three chunks of two blocks, with rubbish at the spare tile and facility."""
    whole = np.pad(COSTS, ((0, TILE), (0, 1)), constant_values=0.25)
    tiles, groups = np.array(list(product(range(3), range(2))), np.int32)[list(order)].T
    facilities = groups[:, None] * TILE + np.arange(TILE, dtype=np.int32)
    flipped = whole.reshape(3, TILE, 2, TILE)[tiles, :, groups]
    facilities[tiles == 2] = M
    parts = tiles, facilities, flipped.swapaxes(1, 2), flipped
    return Blocks(*(part.reshape(3, 2, *part.shape[1:]) for part in parts), np.int32(3), 4)


def single_pairs():
    """`COSTS` as NumPy takes them: a tile is a client, and a block is a pair."""
    clients, facilities = np.indices(COSTS.shape).reshape(2, 1, -1)
    costs = COSTS.reshape(1, -1, 1, 1)
    return Blocks(clients, facilities[..., None], costs, costs, 1, COSTS.size)


def in_single_pairs(value):
    if isinstance(value, Blocks):
        return single_pairs()
    return value.reshape(-1, 1) if np.ndim(value) == 2 else value


def program(run, kernel, **static):
    bound = partial(kernel, run, **static)
    compiled = jax.jit(bound)

    def call(*arguments):
        if run is EAGER:
            return bound(
                *jax.tree.map(
                    in_single_pairs, arguments, is_leaf=lambda one: isinstance(one, Blocks)
                )
            )
        with jax.enable_x64(True):
            assert not faults(compiled, *arguments)
            return jax.device_get(compiled(*arguments))

    return call


def projected(point, total):
    shift = brentq(lambda shift: np.clip(point - shift, 0, 1).sum() - total, -1e4, 1e4, xtol=1e-14)
    return np.clip(point - shift, 0, 1)


@RUNS
def test_the_projection_is_the_root_of_its_sum(run, random):
    project = program(run, dual.project)
    for scale, total, guess in product([1e-3, 1, 300], [2.0, 7.0, 38.0], [0.0, 50.0]):
        point = np.append(random.normal(size=38) * scale, [np.inf, -np.inf])
        np.testing.assert_allclose(
            project(point, total, guess)[0], projected(point, total), atol=1e-8
        )


@RUNS
def test_lbfgs_solves_a_linear_system(run, random):
    root = random.normal(size=(30, 12))
    matrix, right = root.T @ root, random.normal(size=12)

    def descend(run, steps):
        def objective(point, extra):
            image = run.xp.dot(matrix, point, **({} if run is EAGER else {"precision": "highest"}))
            return run.dot(point, image / 2 - right), image - right, (point,)

        return lbfgs.minimize(run, objective, run.xp.zeros(12), (run.xp.zeros(12),), 1.0, steps)

    point, (extra,) = program(run, descend)(61)
    np.testing.assert_allclose(point, np.linalg.solve(matrix, right), atol=1e-6)
    np.testing.assert_allclose(extra, point, atol=1e-12)


@RUNS
def test_a_round_reaches_the_peak_of_the_smoothed_dual_in_any_order_of_blocks(run, random):
    widths, fees, before = random.uniform(0.5, 2, N), random.random(M), np.full(M, K / M)

    def hinge(excess):
        return np.where(excess > 1, excess - 0.5, np.maximum(excess, 0) ** 2 / 2)

    def loss(levels):
        gains = widths @ hinge(levels[:, None] - COSTS) - fees
        y = projected(before + gains / 3, K)
        value = widths @ (hinge(levels - 3) - levels) + y @ gains - 1.5 * np.sum((y - before) ** 2)
        served = np.clip(levels[:, None] - COSTS, 0, 1) @ y + np.clip(levels - 3, 0, 1)
        return value, widths * (served - 1), y

    peak = minimize(lambda levels: loss(levels)[:2], np.zeros(N), jac=True, tol=1e-9)
    data = dual.Round(
        scales=tiled(widths),
        smoothing=tiled(widths),
        caps=tiled(np.full(N, 3)),
        opening=np.append(before, -np.inf),
        fees=np.append(fees, 0),
        stiffness=3.0,
        budget=float(K),
        price=0.0,
        stride=1.0,
        resolution=2.0**40,
    )
    rise = program(run, dual.proximal_round)
    levels, y, *_ = rise(all_pairs(), data, 120)
    assert loss(levels.ravel()[:N])[0] == pytest.approx(peak.fun, rel=1e-5)
    np.testing.assert_allclose(y[:M], loss(peak.x)[2], atol=0.01)
    np.testing.assert_equal(rise(all_pairs([3, 5, 1, 0, 4, 2]), data, 120)[:2], (levels, y))


@RUNS
def test_payments_are_the_cost_of_the_nearest_unit_of_mass(run, random):
    y = np.zeros(M + 1, np.float32)
    y[::4] = random.uniform(0.1, 0.6, 8)
    beyond = np.append(np.full(N - 4, 9), [0.1, 1, 2, 3])
    arguments = all_pairs(), y, tiled(np.full(N, 2)), tiled(beyond)
    paid, nearest = (part.ravel()[:N] for part in program(run, dual.payments)(*arguments))
    for client, row in enumerate(COSTS):
        true = plain.fractional_cost([np.append(row, beyond[client])], np.append(y[:M], 1))
        assert true * (1 - 1e-5) <= paid[client] <= true * 1.03  # a few tangents leave so much
        assert nearest[client] == np.append(np.where(y[:M], row, np.inf), beyond[client]).argmin()


@pytest.mark.parametrize(("run", "colors"), [(TRACED, 8), (WIDE, 8), (WIDE, 2)])
def test_a_sweep_prices_every_move_as_trying_it_would(run, colors, random):
    centers, fees = {1, 8, 16, 17, 30}, np.append(random.random(M), 0)
    movable, beyond = centers - {8}, 4.5

    def cost(chosen):
        chosen = list(chosen)
        return (
            np.minimum(COSTS[:, chosen].min(axis=1), beyond).sum(dtype=float) + fees[chosen].sum()
        )

    def mask(chosen):
        return np.isin(np.arange(M + 1), list(chosen))

    service = program(run, swaps.serve)(all_pairs(), mask(centers), tiled(np.full(N, beyond)))
    offers = np.where(mask(centers)[:M] & (beyond > COSTS), COSTS, beyond)
    order, lows = np.argsort(offers)[:, :2], np.sort(offers)[:, :2]
    served = np.hstack([np.where(lows < beyond, order, M), lows])
    np.testing.assert_array_equal(np.reshape(service, (4, -1))[:, :N].T, served)

    sweep = program(run, swaps.survey, colors=colors, shared=colors < K)
    rest = service, mask(movable), fees, (np.float32(0), np.zeros(2, np.uint32)), 2.0**40
    survey, now = sweep(all_pairs(), *rest), cost(centers)
    np.testing.assert_equal(tuple(sweep(all_pairs([3, 5, 1, 0, 4, 2]), *rest)), tuple(survey))
    for center in movable:
        assert survey.losses[center] == pytest.approx(cost(centers - {center}) - now, abs=1e-4)
    for new in set(range(M)) - centers:
        assert survey.gains[new] == pytest.approx(now - cost(centers | {new}), abs=1e-4)
        profits = {old: now - cost(centers - {old} | {new}) for old in movable}
        assert survey.profits[new] == pytest.approx(profits[survey.partners[new]], abs=1e-4)
        if colors >= K:  # the best of the centers whose clients it can take over
            apart = survey.gains[new] - survey.losses
            best = max(profit for old, profit in profits.items() if profit > apart[old] + 1e-4)
            assert survey.profits[new] == pytest.approx(best, abs=1e-4)


def test_moves_clash_where_they_share_a_client():
    centers, opened = np.arange(0, M, 2), np.arange(1, M, 2)[::-1]
    chosen, (opening, closing) = np.zeros(M + 1, bool), np.full((2, M + 1), M + 1, np.int32)
    chosen[centers], opening[opened], closing[centers[::2]] = True, np.arange(15), np.arange(8)
    service = program(WIDE, swaps.serve)(all_pairs(), chosen, tiled(np.full(N, 9)))
    lost = program(WIDE, swaps.clashes)(all_pairs(), service, opening, closing)
    beaten = set()
    for row in COSTS:
        beaten |= set(opened[row[opened] < row[centers].min()][1:])
        if (closing[two := centers[row[centers].argsort()[:2]]] < 8).all():
            beaten.add(two.max())
    assert 0 < len(beaten & set(opened)) < 15 and beaten & set(centers)
    assert set(np.flatnonzero(lost[0][:M])) == beaten & set(opened)
    assert set(np.flatnonzero(lost[1] & (closing < 8))) == beaten & set(centers)


def test_the_checks_for_a_gpu_find_what_they_look_for():
    jnp, values, at = jax.numpy, np.ones(4), np.zeros(4, np.int32)

    def scattered(change):
        def step(_, sums):
            return sums.at[at].add(change(sums))

        return lambda sums: jax.lax.fori_loop(0, 3, step, sums)

    with jax.enable_x64(True):
        assert faults(scattered(jnp.floor), values) == []
        assert faults(scattered(jnp.floor), values.astype(np.float32)) == ["scatter"]
        assert faults(scattered(lambda sums: jnp.floor(sums) / 3), values) == ["scatter"]
        assert faults(jax.jit(jnp.vdot), values, values) == ["product"]
