"""Algorithms 4 and 5, against probabilities worked out on a graph of real copies."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from kclust_jax import paper
from paper_helpers import CopyGraph, frequency_errors, on_a_line, scattered

REPETITIONS, DELTA, SIZE = 8000, 4, 14
SCHEDULE = paper.Schedule(delta=DELTA, rate=0.25, bias=0.6)


def run(update, problem, counts, schedule):
    return update(problem, np.tile(counts / DELTA, (REPETITIONS, 1)), schedule, seed=3)


def uneven(seed):
    problem, distances = scattered(SIZE, seed)
    counts = np.random.default_rng(seed).choice([0, 1, 1, 2, 2, 3, 4], SIZE)
    return problem, counts, CopyGraph(distances, counts, DELTA)


def unbalanced_odds(graph, schedule, forced=()):
    """Each facility's chance to be chosen, to be removed and to be struck, by Algorithm 4."""
    plain = 2 * schedule.rate / DELTA
    biased = plain * (1 + schedule.bias)
    odds = {
        copy: 0 if value == 0 or copy in forced else plain if value > 0 else biased
        for copy, value in graph.imbalance.items()
    }
    chosen, removed, struck = np.zeros((3, SIZE))
    for copy in set(graph.copies) - set(forced):
        own = [other for other in graph.copies if other[0] == copy[0]]
        fictitious = sum(source in forced for source in graph.sources[copy])
        spared = np.prod([1 - odds[source] for source in graph.sources[copy]])
        chosen[copy[0]] = 1 - np.prod([1 - odds[other] for other in own])
        struck[copy[0]] = 1 - (1 - biased) ** fictitious
        removed[copy[0]] = 1 - spared * (1 - biased) ** fictitious
    return chosen, removed, struck


def worst_error(update, odds):
    events = (update.chosen, update.removed, update.struck)
    return max(frequency_errors(*pair).max() for pair in zip(events, odds, strict=True))


def per_facility(copies):
    return np.bincount([facility for facility, _ in copies], minlength=SIZE)


@pytest.mark.parametrize("seed", range(4))
def test_unbalanced_frequencies(seed):
    problem, counts, graph = uneven(seed)
    update = run(paper.unbalanced_update, problem, counts, SCHEDULE)
    assert worst_error(update, unbalanced_odds(graph, SCHEDULE)) < 4.5
    assert not update.forced.any()
    expected = np.where(update.chosen, 1, np.where(update.removed, 0, counts / DELTA))
    np.testing.assert_array_equal(update.y, expected)
    on_the_wrong_side = replace(SCHEDULE, rate=0.25 * 1.6, bias=0)
    assert worst_error(update, unbalanced_odds(graph, on_the_wrong_side)) > 10


@pytest.mark.parametrize("seed", range(4))
def test_heavy_copies_are_forced_and_fictitious_facilities_replace_them(seed):
    problem, counts, graph = uneven(seed)
    heaviest = min(graph.imbalance.values())
    schedule = replace(SCHEDULE, force_share=(-heaviest - 0.1) / graph.total)
    forced = [copy for copy, value in graph.imbalance.items() if value == heaviest]
    update = run(paper.unbalanced_update, problem, counts, schedule)
    assert (update.forced == per_facility(forced)).all()
    assert update.struck.any()
    assert worst_error(update, unbalanced_odds(graph, schedule, forced)) < 4.5
    left = np.where(update.removed, 0, counts - per_facility(forced))
    np.testing.assert_array_equal(update.y * DELTA, np.where(update.chosen, DELTA, left))
    chosen, removed, struck = unbalanced_odds(graph, schedule, forced)
    without_fictitious = 1 - (1 - removed) / (1 - struck)
    assert worst_error(update, (chosen, without_fictitious, struck)) > 10


@pytest.mark.parametrize("seed", range(4))
def test_a_small_total_imbalance_forces_every_unbalanced_copy(seed):
    problem, counts, graph = uneven(seed)
    forced = per_facility([copy for copy, value in graph.imbalance.items() if value])
    at, below = (replace(SCHEDULE, force_all_below=graph.total - gap) for gap in (0, 0.01))
    update = run(paper.unbalanced_update, problem, counts, at)
    assert forced.any() and (update.forced == forced).all()
    assert (update.y * DELTA == counts - forced).all()
    assert not (update.chosen | update.removed).any()
    assert not run(paper.unbalanced_update, problem, counts, below).forced.any()


def balanced_odds(graph, probability):
    """Each facility's chance to be chosen by Algorithm 5, by recursion over the random order."""

    @cache
    def chances(waiting):
        total = np.zeros(SIZE)
        for copy in waiting:
            apart = frozenset(v for v in waiting if not graph.targets[v] & graph.targets[copy])
            total += probability * (np.eye(SIZE)[copy[0]] + chances(apart))
            total += (1 - probability) * chances(waiting - {copy})
        return total / max(len(waiting), 1)

    return chances(frozenset(copy for copy in graph.copies if graph.imbalance[copy] == 0))


def chain_of_conflicts():
    """Evenly spaced single copies: each conflicts with its near neighbors only."""
    problem, distances = on_a_line(range(SIZE))
    counts = np.ones(SIZE, dtype=int)
    return problem, counts, CopyGraph(distances, counts, DELTA)


@pytest.mark.parametrize("rate", [0.25, 1.25])
@pytest.mark.parametrize("seed", [None, 0, 3])
def test_balanced_update(seed, rate):
    problem, counts, graph = chain_of_conflicts() if seed is None else uneven(seed)
    update = run(paper.balanced_update, problem, counts, replace(SCHEDULE, rate=rate))
    assert (update.y.sum(axis=1) * DELTA == counts.sum()).all()

    reaches = np.zeros((SIZE, SIZE), int)
    for copy in (copy for copy in graph.copies if graph.imbalance[copy] == 0):
        reaches[copy[0], [target for target, _ in graph.targets[copy]]] = 1
    np.testing.assert_array_equal(update.chosen @ reaches, update.removed)

    probability = 2 * rate * 1.6 / DELTA
    assert frequency_errors(update.chosen, balanced_odds(graph, probability)).max() < 4.5
    balanced = per_facility([copy for copy, value in graph.imbalance.items() if value == 0])
    ignoring_conflicts = 1 - (1 - probability) ** balanced
    has_conflicts = reaches.sum(axis=0).max() > 1
    assert has_conflicts == (seed != 3)
    assert (frequency_errors(update.chosen, ignoring_conflicts).max() > 10) == has_conflicts


def test_an_iteration_runs_each_update_half_of_the_time():
    problem, counts, graph = uneven(0)
    opened = run(paper.iterate, problem, counts, replace(SCHEDULE, iterations=1)).y == 1
    unbalanced, balanced = unbalanced_odds(graph, SCHEDULE)[0], balanced_odds(graph, 0.2)
    fractional = counts < DELTA
    assert frequency_errors(opened, (unbalanced + balanced) / 2)[fractional].max() < 4.5
    assert frequency_errors(opened, unbalanced)[fractional].max() > 10


def test_forcing_may_leave_fewer_than_delta_copies():
    problem, _ = on_a_line([0, 1, *range(100, 100 + SIZE - 2)])
    counts = np.array([3, 4] + [0] * (SIZE - 2))
    result = run(paper.iterate, problem, counts, replace(SCHEDULE, force_all_below=10))
    short = result.copies.sum(axis=1) < DELTA
    assert short.any()
    assert result.forced[short, :2].all() and (result.y[short, :2] == 1).all()
    assert (result.copies[short, :2] == [0, 3]).all()
