"""Algorithm 2, core rounding and pipage rounding: each lemma of the preprocessing."""

import numpy as np
import pytest

import kclust_jax as kc
from kclust_jax import paper
from paper_helpers import frequency_errors, mean_errors, on_a_line, unit_radii

REPETITIONS = 4000


def clumps(seed):
    """Tight clumps of three facilities with uneven openings, so that cores have several members."""
    rng = np.random.default_rng(seed)
    points = np.repeat(rng.random((10, 2)), 3, axis=0) + 0.004 * rng.normal(size=(30, 2))
    y = rng.uniform(0.05, 0.45, 30)
    y[rng.integers(30)], y[rng.integers(30)] = 1, 0
    distances = np.linalg.norm(points[:, None] - points[None], axis=2)
    return kc.Problem.from_points(points, 9), distances, y


def plain_filtering(distances, y, radius):
    """Algorithm 2, line by line."""
    average = np.zeros(len(distances))
    for client, row in enumerate(distances):
        room = 1
        for facility in np.argsort(row):
            average[client] += min(room, y[facility]) * row[facility]
            room -= min(room, y[facility])
    left, chosen, representative = set(range(len(distances))), [], {}
    while left:
        chosen.append(min(left, key=lambda client: (average[client], client)))
        gone = {j for j in left if distances[j, chosen[-1]] <= radius * average[j]}
        representative |= dict.fromkeys(gone, chosen[-1])
        left -= gone
    return average, chosen, [representative[client] for client in range(len(distances))]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("radius", [4, 9])
def test_filtering_follows_its_definitions(seed, radius):
    problem, distances, y = clumps(seed)
    found = paper.filter_clients(problem, y, paper.Schedule(filter_radius=radius))
    average, chosen, representative = plain_filtering(distances, y, radius)
    largest = unit_radii(distances, y)
    np.testing.assert_allclose(found.average_distances, average, atol=1e-12)
    np.testing.assert_allclose(found.max_distances, largest, atol=1e-12)
    assert found.representatives.tolist() == chosen
    assert found.representative.tolist() == representative

    owners, whole = np.zeros(len(y), int), {}
    for position, client in enumerate(chosen):
        gap = min((distances[client, other] for other in chosen if other != client), default=np.inf)
        whole[client] = gap / 2 >= largest[client]
        row = distances[client]
        ball = (y > 0) & (row <= largest[client] if whole[client] else row < gap / 2)
        owners += ball
        np.testing.assert_array_equal(found.ball == position, ball)
        assert 0.5 < found.ball_mass[ball].sum() <= 1 + 1e-12
        assert (found.ball_mass[ball].sum() > 1 - 1e-12) == whole[client]
        core = (y > 0) & (row <= 0.1 * largest[client])
        np.testing.assert_array_equal(found.core == position, core)
    assert owners.max() == 1
    types = np.where([whole[client] for client in representative], 2, 3)
    np.testing.assert_array_equal(
        found.types, np.where(largest <= (radius + 2) * average, 1, types)
    )


def test_all_three_types_occur():
    problem, _ = on_a_line([0, 10, 100, 110, 200], k=4)
    found = paper.filter_clients(problem, [0.95, 0.95, 0.95, 0, 1])
    assert found.types.tolist() == [3, 3, 3, 3, 1]
    problem, _ = on_a_line([0, 10, 100], k=2)
    assert paper.filter_clients(problem, [0.95, 0.05, 1]).types.tolist() == [2, 1, 1]


def test_a_facility_on_two_boundaries_is_in_one_ball():
    problem, _ = on_a_line([0, 1, 2], k=2)
    found = paper.filter_clients(problem, [0.9, 0.15, 0.9])
    assert found.ball.tolist() == [0, 0, 1]
    np.testing.assert_allclose(found.ball_mass, [0.9, 0.1, 0.9])


def test_clients_of_weight_zero_take_no_part():
    problem, _ = on_a_line([0, 1, 50], k=2, weights=[0, 1, 1])
    found = paper.filter_clients(problem, [1, 0, 1])
    assert (found.representative[0], found.types[0]) == (-1, 0)
    assert sorted(found.representatives) == [1, 2]


@pytest.fixture(scope="module", params=[(0, 16), (1, 3), (2, 1)], ids=str)
def rounded(request):
    seed, delta = request.param
    problem, distances, y = clumps(seed)
    found = paper.filter_clients(problem, y, paper.Schedule(delta=delta))
    cores = paper.round_cores(found, REPETITIONS, seed=seed)
    return found, distances, cores, paper.round_pipage(found, cores, seed=seed)


def test_one_facility_of_each_core_takes_its_mass(rounded):
    found, _, cores, _ = rounded
    y, sizes = found.y, []
    for core in np.unique(found.core[found.core >= 0]):
        members = found.core == core
        sizes.append(members.sum())
        assert ((cores[:, members] > 0).sum(axis=1) == 1).all()
        np.testing.assert_allclose(cores[:, members].sum(axis=1), y[members].sum())
        assert frequency_errors(cores[:, members] > 0, y[members] / y[members].sum()).max() < 4.5
    assert max(sizes) > 1
    assert (cores[:, found.core < 0] == y[found.core < 0]).all()


def test_pipage_keeps_every_expectation(rounded):
    found, _, cores, result = rounded
    delta = found.schedule.delta
    assert mean_errors(result, found.y).max() < 4.5
    assert mean_errors(np.rint(cores * delta) / delta, found.y).max() > 10


def test_pipage_keeps_the_laminar_sums(rounded):
    found, _, cores, result = rounded
    delta, size = found.schedule.delta, len(found.y)
    np.testing.assert_allclose(result * delta, np.rint(result * delta), atol=1e-12)
    assert result.min() >= 0 and result.max() <= 1
    balls = [found.ball == ball for ball in range(len(found.representatives))]
    unsplit = [ball & (found.ball_mass == found.y) for ball in balls]
    family = np.array([*np.eye(size), *balls, *unsplit, np.ones(size)])
    assert np.abs((result - cores) @ family.T).max() < 1 / delta - 1e-9


def test_pipage_is_negatively_correlated(rounded):
    _, _, cores, result = rounded
    moves = result - cores
    products = (moves[:, :, None] * moves[:, None, :])[:, ~np.eye(moves.shape[1], dtype=bool)]
    errors = products.mean(axis=0) / np.maximum(products.std(axis=0), 1e-9) * len(moves) ** 0.5
    assert errors.max() < 5
    assert errors.min() < -10


def test_duplicates_never_pass_one():
    problem, _ = on_a_line([0, 0, 0, 5], k=3)
    y = np.array([0.7, 0.7, 0.7, 0.9])
    found = paper.filter_clients(problem, y)
    result = paper.round_pipage(found, paper.round_cores(found, REPETITIONS))
    assert result.max() <= 1
    assert (result.sum(axis=1) == 3).all()
    assert mean_errors(result, y).max() < 4.5


def test_bad_input_is_named():
    problem, _ = on_a_line([0, 1, 2])
    found = paper.filter_clients(problem, [0.5, 0.5, 0])
    with pytest.raises(ValueError, match="column 2; that facility has no opening"):
        paper.round_pipage(found, [0.5, 0, 0.5])
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        paper.round_pipage(found, [0.5, 0.5])
    with pytest.raises(TypeError, match="filter_clients"):
        paper.round_cores(problem)
    with pytest.raises(ValueError, match="sample_roundings"):
        paper.round_cores(found, 10**12)
    with pytest.raises(ValueError, match="multiple of 1/16"):
        paper.iterate(problem, [0.3, 0.7, 0])
    with pytest.raises(ValueError, match=r"row 1 of y sums to 0\.5"):
        paper.k_center(problem, [[1, 0, 0], [0.5, 0, 0]])
