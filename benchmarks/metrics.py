"""Fits on sparse text and on fingerprints, beside `pairwise_distances` and a precomputed fit."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import pairwise_distances

import kclust_jax as kc
from benchmarks import harness

K, TOPICS = 20, 20


def tfidf(count: int, terms: int = 30_000, words: int = 250) -> Any:
    """Documents whose words follow Zipf's law: 70% in a common order, the rest in a topic's."""
    random = np.random.default_rng(0)
    chances = 1 / np.arange(1, terms + 1)
    lengths = 5 + random.exponential(words, count).astype(int)
    documents = np.repeat(np.arange(count), lengths)
    ranks = random.choice(terms, len(documents), p=chances / chances.sum())
    orders = np.array([random.permutation(terms) for _ in range(TOPICS)])
    used = np.where(random.random(len(ranks)) < 0.7, ranks, orders[documents % TOPICS, ranks])
    counts = sparse.csr_array((np.ones(len(used)), (documents, used)), shape=(count, terms))
    return TfidfTransformer().fit_transform(counts)


def fingerprints(count: int, bits: int = 2048, scaffolds: int = 60) -> np.ndarray:
    """About 50 bits a molecule: most of its scaffold's, and others, of which some are common."""
    random = np.random.default_rng(0)
    chances = np.minimum(3.5 / np.arange(1, bits + 1), 0.6)
    cores = random.random((scaffolds, bits)) < 0.016
    kept = cores[random.integers(scaffolds, size=count)] & (random.random((count, bits)) < 0.8)
    return kept | (random.random((count, bits)) < chances)


CASES: dict[str, tuple[Callable[[int], Any], str]] = {
    "tfidf": (tfidf, "cosine"),
    "fingerprints": (fingerprints, "jaccard"),
}


def _fit(data: Any, metric: str, **options: Any) -> kc.KMedoids:
    return kc.KMedoids(K, metric, random_state=0, **options).fit(data)


def beside_a_matrix(names: list[str], count: int) -> None:
    columns = "our s", "matrix s", "precomputed fit s", "time ratio", "our cost over its", "our gap"
    harness.heading(f"{count:,} samples, k = {K}", "data", *columns)
    worst = 0.0
    for name in names:
        make, metric = CASES[name]
        data = make(count)
        ours = harness.timed(partial(_fit, data, metric), repeats=2)
        matrix = harness.timed(partial(pairwise_distances, data, metric=metric), repeats=1)
        theirs = harness.timed(partial(_fit, matrix.result, "precomputed"), repeats=2)
        ratio = ours.seconds / (matrix.seconds + theirs.seconds)
        times = (f"{one:.2f}" for one in (ours.seconds, matrix.seconds, theirs.seconds, ratio))
        excess = ours.result.inertia_ / theirs.result.inertia_ - 1
        harness.row(name, *times, f"{excess:+.3%}", f"{ours.result.gap_:.3%}")
        worst = max(worst, ratio)
    harness.target("the worst ratio of times", worst, at_most=1.5)


def under_a_time_limit(names: list[str]) -> None:
    harness.heading(f"A time limit, k = {K}", "data", "samples", "limit s", "s", "gap")
    worst = -math.inf
    for name in names:
        make, metric = CASES[name]
        for count, limit in ((2000, 0.1), (20_000, 1), (50_000, 3)):
            data = make(count)
            model, seconds = harness.once(partial(_fit, data, metric, time_limit=limit))
            harness.row(name, f"{count:,}", limit, f"{seconds:.2f}", f"{model.gap_:.1%}")
            worst = max(worst, seconds - limit)
    harness.target("the most seconds past a limit", worst, at_most=2)


if __name__ == "__main__":
    parser = harness.options(__doc__, data=False)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--only", choices=("speed", "limit"), help="one of the two tables")
    parser.add_argument("--samples", type=int, default=2000, help="in the table of speeds")
    arguments = parser.parse_args()
    if arguments.only != "limit":
        beside_a_matrix(arguments.cases, arguments.samples)
    if arguments.only != "speed":
        under_a_time_limit(arguments.cases)
