"""Algorithms 6 and 7 and the whole chain, against brute force."""

import itertools

import numpy as np
import pytest
from scipy import sparse

import kclust_jax as kc
from kclust_jax import paper
from kclust_jax.lp import solve_lp
from kclust_jax.reduction import paper_centers
from kclust_jax.reduction.solve_sparse import _candidates
from kclust_jax.results import Relaxation
from kclust_jax.solve import solve
from paper_helpers import cost_of, on_a_line, optimum, scattered

XI = 1 / 3


def delta_for(power, alpha=None):
    """δ for `alpha`; by default, for that of Euclidean distances."""
    root = (alpha or (11 / 3 if power == 2 else (3**power + 1) / 2)) ** (1 / power)
    return XI * (root - 1) / (root + 1)


def largest_density(distances, weights, power, facilities, best):
    """The least A for which the instance over `facilities` is A-sparse."""
    away = distances[np.ix_(facilities, best)].min(axis=1)
    crowds = weights @ (distances[:, facilities] < XI * away)
    return (((1 - XI) * away) ** power * crowds).max()


@pytest.mark.parametrize("t", [1, 2, 3])
@pytest.mark.parametrize("guide", [None, [0, 3, 5]])
def test_algorithm_6_outputs_every_instance_once(t, guide):
    problem, distances = scattered(6, t, k=2, fixed=[3])
    balls = [frozenset(np.flatnonzero(row < radius)) for row in distances for radius in row]
    unions = {frozenset().union(*some) for some in itertools.combinations(balls, t)} | {frozenset()}
    expected = {removed for removed in unions if 3 not in removed and len(removed) <= 4}
    found = paper.sparse_instances(problem, t, budget=None, pseudo_solution=guide)
    removed = [frozenset(range(6)) - set(instance.facilities) for instance in found.instances]
    assert found.finished and len(removed) == len(expected) and set(removed) == expected
    for instance, gone in zip(found.instances, removed, strict=True):
        assert len(instance.pairs) <= t
        assert gone == frozenset().union(*(balls[6 * i + j] for i, j in instance.pairs))
        np.testing.assert_allclose(instance.problem.costs(), distances[:, instance.facilities])
        assert instance.facilities[instance.problem.fixed].tolist() == [3]
    assert paper.sparse_instances(problem, t, budget=len(expected)).finished
    cut = paper.sparse_instances(problem, t, budget=len(expected) - 1)
    assert not cut.finished and len(cut.instances) == len(expected) - 1


@pytest.mark.parametrize("power", [1, 2, 2.5])
def test_one_instance_is_sparse_and_keeps_the_optimum(power):
    t, needed = 12, 0
    for seed in range(4):
        weights = np.random.default_rng(seed).integers(1, 9, 7).astype(float)
        problem, distances = scattered(7, seed, k=2, power=power, weights=weights)
        best, cost = optimum(weights[:, None] * distances**power, 2)
        good = [
            largest_density(distances, weights, power, instance.facilities, best) <= cost / t
            and set(best) <= set(instance.facilities)
            for instance in paper.sparse_instances(problem, t, budget=None).instances
        ]
        assert any(good)
        needed += not good[0]
    assert needed


def test_the_densest_pair_of_a_guide_comes_first():
    problem, _ = on_a_line([0, 1, 10, 50, 51], k=2, weights=[1, 1, 100, 1, 1])
    found = paper.sparse_instances(problem, budget=2, pseudo_solution=[0, 4])
    assert [instance.pairs for instance in found.instances] == [(), ((2, 0),)]
    assert found.instances[1].facilities.tolist() == [0, 3, 4]


def plain_algorithm_7(distances, costs, k, pseudo, t, threshold, delta):
    """Algorithm 7 line by line: its cost, and how many pairs (D, V) it tries."""
    kept = list(pseudo)
    while len(kept) > k:
        without = min(([j for j in kept if j != i] for i in kept), key=lambda c: cost_of(costs, c))
        if cost_of(costs, without) > cost_of(costs, kept) + threshold:
            break
        kept = without
    if len(kept) == k:
        return cost_of(costs, kept), 0
    results = [cost_of(costs, each) for each in plain_answers(distances, costs, k, kept, t, delta)]
    return min(results), len(results)


def plain_answers(distances, costs, k, kept, t, delta, xi=XI, heed_v=True):
    """Every S_{D,V}. The options give wrong versions."""
    for size in range(min(t, k + 1)):
        for new in itertools.combinations(range(len(distances)), size):
            served = costs[:, list(new) * heed_v].min(axis=1, initial=np.inf)
            for determined in itertools.combinations(kept, k - size):
                centers = set(new)
                for i in determined:
                    spacing = min(distances[i, j] for j in kept if j != i)
                    ball = distances[i] < xi * spacing
                    near = [i, *np.flatnonzero(distances[i] < delta * spacing)]
                    centers.add(
                        min(near, key=lambda f: np.minimum(costs[:, f], served)[ball].sum())
                    )
                yield sorted(centers)


@pytest.mark.parametrize(
    ("metric", "power", "alpha"), [("euclidean", 1, 2), ("euclidean", 2, 11 / 3), ("l1", 2, 5)]
)
def test_algorithm_7_builds_every_answer_from_the_right_balls_and_from_v(metric, power, alpha):
    rng = np.random.default_rng(0)
    positions = np.append([0, 30, 70, 100], rng.uniform(-5, 105, 296))
    # Weights rise to the right, so every f_i wants to leave its ball, and moves when a ball does.
    weights = np.exp(positions / 8) * rng.uniform(0.5, 1.5, 300)
    problem, distances = on_a_line(positions, k=3, power=power, weights=weights, metric=metric)
    costs, kept, delta = problem.costs(), [0, 1, 2, 3], delta_for(power, alpha)

    def plain(delta=delta, **wrong):
        return sorted(plain_answers(distances, costs, 3, kept, 2, delta, **wrong))

    found = sorted(each.tolist() for each in _candidates(problem, np.array(kept), 2, np.arange(9)))
    assert found == plain()
    for factor in (0.9, 1.1):
        assert found != plain(xi=factor * XI) and found != plain(delta=factor * delta)
    assert found != plain(heed_v=False)


def clustered(seed, power):
    """Four tight clusters for k = 3, and a pseudo-solution with a poor member of each."""
    rng = np.random.default_rng(seed)
    positions = np.repeat(rng.permutation(8)[:4] * 100.0, 3) + rng.normal(size=12)
    weights = rng.integers(1, 9, 12).astype(float)
    problem, distances = on_a_line(positions, k=3, power=power, weights=weights)
    return problem, distances, weights[:, None] * distances**power, [0, 3, 6, 9]


@pytest.mark.parametrize("power", [1, 2, 2.5])
@pytest.mark.parametrize("seed", range(4))
def test_algorithm_7_meets_its_lemma_through_the_enumeration(seed, power):
    problem, distances, costs, pseudo = clustered(seed, power)
    (best, least), delta = optimum(costs, 3), delta_for(power)
    blowup = (2 / (delta * XI)) ** power
    t = int(8 * blowup)
    threshold = 2 * (least + cost_of(costs, pseudo)) / t * blowup
    found = paper.solve_sparse(problem, pseudo, t, budget=None, lower_bound=least)
    cost, tried = plain_algorithm_7(distances, costs, 3, pseudo, t, threshold, delta)
    assert found.finished and found.candidates == tried > 0
    assert found.threshold == pytest.approx(threshold)
    assert found.cost == pytest.approx(cost) == cost_of(costs, found.centers)

    sparsity = largest_density(distances, problem.weights, power, np.arange(12), best)
    allowance = 2 * (sparsity + cost_of(costs, pseudo) / t) * blowup
    ratio = ((XI + delta) / (XI - delta)) ** power
    assert found.cost <= max(cost_of(costs, pseudo) + allowance, ratio * least)
    assert found.cost == pytest.approx(least)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("t", [1, 216, 2000])
def test_algorithm_7_is_never_worse_than_with_the_optimum_known(seed, t):
    problem, distances = scattered(9, seed, k=3)
    pseudo, (_, least) = [0, 1, 2, 3, 4], optimum(distances, 3)
    threshold = 2 * (least + cost_of(distances, pseudo)) / t * 54
    cost, tried = plain_algorithm_7(distances, distances, 3, pseudo, t, threshold, 1 / 9)
    found = paper.solve_sparse(problem, pseudo, t, budget=None)
    assert found.finished and found.candidates >= tried
    assert found.cost <= cost + 1e-12
    assert found.cost <= max(cost_of(distances, pseudo) + 2 * threshold, 2 * least)
    kept = list(pseudo)
    for facility, loss in zip(found.dropped, found.losses, strict=True):
        rises = {i: cost_of(distances, set(kept) - {i}) - cost_of(distances, kept) for i in kept}
        assert loss == pytest.approx(rises[facility]) == min(rises.values())
        kept.remove(facility)
    assert len(kept) == 3


def test_v_stays_below_t_and_the_first_candidates_move_the_centers():
    problem, _ = on_a_line([0, 1, 2, 1e6, 3e6], k=2, weights=[1, 1, 9, 5, 99])
    found = paper.solve_sparse(problem, [0, 3, 4], 1, budget=None)
    assert (found.centers.tolist(), found.candidates, found.finished) == ([2, 4], 3, True)
    for budget, centers in [(0, [0, 4]), (1, [2, 4])]:
        found = paper.solve_sparse(problem, [0, 3, 4], 1, budget=budget)
        assert (found.centers.tolist(), found.candidates, found.finished) == (
            centers,
            budget,
            False,
        )


def test_too_few_facilities_are_completed_and_fixed_ones_stay():
    problem, _ = on_a_line([0, 1, 50, 51, 52, 200], k=4, fixed=[1])
    assert paper.solve_sparse(problem, [0]).centers.tolist() in ([0, 1, 3, 5], [0, 1, 4, 5])
    problem, distances = on_a_line([0, 1, 50, 51, 52, 200], k=2, fixed=[0])
    found = paper.solve_sparse(problem, range(6), 10**6, budget=None)
    assert found.centers.tolist() == optimum(distances, 2, [0])[0]


def test_the_enumeration_finds_a_cover_that_dropping_cannot():
    far = np.inf
    problem = kc.Problem.from_distances([[0, far, 5], [far, 0, 5]], 1)
    assert paper.solve_sparse(problem, [0, 1], budget=0).cost == np.inf
    found = paper.solve_sparse(problem, [0], budget=None)
    assert (found.centers.tolist(), found.cost) == ([2], 10)


def gapped(k=2):
    """A star's leaves and its hub, where the LP is fractional."""
    distances = np.hstack([2 - 2 * np.eye(k + 1), np.ones((k + 1, 1))])
    return kc.Problem.from_distances(distances, k), distances


def test_the_chain_takes_a_users_pseudo_solver():
    problem, distances = gapped(3)
    seen = []

    def everything(instance):
        seen.append(instance.n_facilities)
        return range(instance.n_facilities)

    found = paper.reduce_to_k(problem, instance_budget=None, budget=None, pseudo_solver=everything)
    assert found.finished and found.instances == len(seen) > 1 and min(seen) < 5
    assert found.lower_bound < found.cost == optimum(distances, 3)[1]
    assert not paper.reduce_to_k(problem, instance_budget=2, pseudo_solver=everything).finished


def test_the_chain_solves_the_instances_of_algorithm_6():
    problem, distances = on_a_line([-40, 0, 1, 2, 100, 101, 102], k=2, weights=[0.01] + 6 * [1])
    # This y is whole, so it is its own pseudo-solution. Only another instance's LP can do better.
    poor = Relaxation(np.array([1.0, 0, 0, 0, 1, 0, 0]), np.inf, 0.0, np.zeros(7), "feasible", 0)
    assert paper_centers(problem, poor, seed=0, stop=lambda: False).tolist() == [2, 5]

    def ends(instance):
        return [0, instance.n_facilities - 1]

    assert paper.reduce_to_k(problem, instance_budget=1, pseudo_solver=ends).cost > 100
    found = paper.reduce_to_k(problem, instance_budget=None, pseudo_solver=ends)
    assert found.centers.tolist() == optimum(problem.weights[:, None] * distances, 2)[0] == [2, 5]


@pytest.mark.parametrize("limit", ["opening_costs", "capacities", "max_distance"])
def test_limits_that_the_paper_does_not_know_are_refused(limit):
    problem, _ = on_a_line([0, 1, 2, 3], k=2, **{limit: 3})
    for call in (
        paper.reduce_to_k,
        paper.sparse_instances,
        lambda problem: paper.solve_sparse(problem, [0, 1, 2]),
        lambda problem: paper_centers(problem, None, seed=0, stop=bool),
    ):
        with pytest.raises(ValueError, match=f"has {limit}, which the paper's Algorithms 6 and 7"):
            call(problem)


def awkward_problems():
    rng = np.random.default_rng(0)
    points, weights = rng.random((14, 2)), rng.integers(0, 4, 14)
    holes = np.where(rng.random((14, 10)) < 0.4, np.inf, rng.integers(1, 9, (14, 10)))
    ring = sparse.csr_array(np.roll(np.eye(5), 1, axis=1))
    return {
        "weights and power": kc.Problem.from_points(points, 4, weights=weights, power=2.5),
        "fixed": kc.Problem.from_points(points, 4, fixed=[0, 13]),
        "all fixed": kc.Problem.from_points(points, 2, fixed=[0, 13]),
        "k = 1": kc.Problem.from_points(points, 1),
        "k = m": kc.Problem.from_points(points, 14),
        "duplicates": kc.Problem.from_points(np.repeat(points[:3], 4, axis=0), 5),
        "no weight": kc.Problem.from_points(points, 3, weights=np.zeros(14)),
        "no metric": kc.Problem.from_distances(rng.random((20, 12)), 3),
        "unreachable": kc.Problem.from_distances(holes, 3),
        "pieces": kc.Problem.from_graph(sparse.block_diag([ring, 2 * ring]), 4),
        "gap": gapped(4)[0],
    }


@pytest.mark.parametrize("name", awkward_problems())
def test_the_chain_ends_at_k_centers(name):
    problem = awkward_problems()[name]
    costs, k, size = problem.costs(), problem.k, problem.n_facilities
    least = optimum(costs, k, problem.fixed)[1]
    solution = solve(problem, method="paper")
    assert solution.lower_bound <= least * (1 + 1e-12) <= solution.cost * (1 + 1e-11)
    assert solution.cost <= 1.25 * least

    spread = np.full(size, (k - len(problem.fixed)) / (size - len(problem.fixed)))
    spread[problem.fixed] = 1
    poor = Relaxation(spread, np.inf, 0.0, np.zeros(problem.n_clients), "feasible", 0)
    from_poor = paper_centers(problem, poor, seed=1, stop=lambda: False)
    for centers in (solution.centers, from_poor):
        assert centers.tolist() == sorted(set(centers)) and len(centers) == k
        assert set(problem.fixed) <= set(centers)
        assert cost_of(costs, centers) < np.inf


@pytest.mark.parametrize("name", ["weights and power", "fixed", "unreachable", "pieces"])
def test_an_instance_has_the_lp_of_its_columns(name):
    problem = awkward_problems()[name]
    instance = paper.sparse_instances(problem, budget=6).instances[-1]
    columns = problem.costs()[:, instance.facilities]
    np.testing.assert_array_equal(instance.problem.costs(), columns)
    plain = kc.Problem.from_distances(columns, problem.k, fixed=instance.problem.fixed)
    assert solve_lp(instance.problem).value == pytest.approx(solve_lp(plain).value, rel=3e-4)


def test_the_chain_stops_whenever_it_is_asked():
    problem = awkward_problems()["no metric"]
    relaxation, costs = solve_lp(problem), []
    for allowed in (0, 1, 2, 3, 5, 8, 13, 21, 34):
        asked = itertools.count()

        def stop(asked=asked, allowed=allowed):
            return next(asked) >= allowed

        centers = paper_centers(problem, relaxation, seed=0, stop=stop)
        assert len(set(centers)) == 3 and next(asked) <= allowed + 5
        costs.append(cost_of(problem.costs(), centers))
    assert costs[2:] == sorted(costs[2:], reverse=True)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: paper.solve_sparse(p, [0, 9]), ValueError, "entry 9"),
        (lambda p: paper.solve_sparse(p, []), ValueError, "empty"),
        (lambda p: paper.solve_sparse(p, [0, 1], 0), ValueError, "t is 0"),
        (lambda p: paper.solve_sparse(p, [0, 1], budget=-1), ValueError, "budget is -1"),
        (lambda p: paper.sparse_instances(p, budget=0), ValueError, "budget is 0"),
        (lambda p: paper.reduce_to_k(p, pseudo_solver=[0]), TypeError, "solve_sparse"),
        (lambda p: paper.reduce_to_k(p.costs()), TypeError, "must be a Problem"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(on_a_line([0, 1, 2])[0])
