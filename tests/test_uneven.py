"""The LP on data whose weights and densities differ by orders of magnitude."""

import numpy as np
import pytest

import kclust_jax as kc
from kclust_jax.engine import table_for
from kclust_jax.lp import ascent, schedule, working_set
from kclust_jax.watch import Watch

SIZE = 2000


def heavy_tails(random):
    return random.random((SIZE, 2)), random.pareto(0.7, SIZE)


def islands(random):
    """A continent, and a few small groups a thousand times as far away as it is wide."""
    points = random.random((SIZE, 2))
    points[:60] = np.repeat(random.normal(0, 1000, (12, 2)), 5, axis=0) + points[:60]
    return points, np.floor(random.lognormal(0, 2, SIZE))


def nested_densities(random):
    """Regions whose widths span four orders of magnitude, and so their densities eight."""
    members = random.integers(20, size=SIZE)
    widths = np.geomspace(1e-4, 1, 20)[members, None]
    points = 10 * random.random((20, 2))[members] + widths * random.normal(size=(SIZE, 2))
    return points, random.lognormal(0, 3, SIZE)


def problem_of(draw, k):
    points, weights = draw(np.random.default_rng(k))
    return kc.Problem.from_points(points, k, weights=weights)


@pytest.mark.parametrize("k", [8, 60])
@pytest.mark.parametrize("draw", [heavy_tails, islands, nested_densities])
def test_the_lp_converges_in_few_rounds(draw, k):
    relaxation = kc.solve_lp(problem_of(draw, k), tol=1e-3)
    assert relaxation.status == "optimal"
    assert relaxation.iterations <= 25


def gap_after(problem, rounds):
    state = ascent.start(problem, table_for(problem, 1e-4, Watch()), 1e-4, 0, Watch())
    return ascent.ascend(state, lambda now: now.rounds >= rounds or now.gap < 1e-3, Watch()).gap


def test_a_starved_run_notices_and_recovers(monkeypatch):
    monkeypatch.setattr(working_set, "WORKING", 1)
    monkeypatch.setattr(working_set, "FRESH_SHARE", 0)
    monkeypatch.setattr(working_set, "FEWEST_FRESH", 1)
    problem = problem_of(nested_densities, 100)
    assert gap_after(problem, 27) < 1e-3
    monkeypatch.setattr(schedule, "MOST_BREADTH", 1)
    assert gap_after(problem, 27) > 1e-2


def test_where_all_answers_tie_the_first_is_proven():
    solution = kc.solve(kc.Problem.from_distances(np.ones((400, 400)), 100))
    assert (solution.status, solution.cost) == ("optimal", 400)
    assert solution.iterations <= 10
