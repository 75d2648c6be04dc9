"""The rounding to k + O(1) facilities: its counts, costs, speed and memory, and the whole chain."""

from functools import partial
from pathlib import Path

import numpy as np

import kclust_jax as kc
from benchmarks import baselines, harness
from benchmarks.rounding import GENERATED, Case, lp_case, spread_case
from kclust_jax.problem.problem import fractional_costs

REPETITIONS = {10: 2048, 100: 512, 1000: 256}
"""By k. A repetition's time grows with k, and the spread of its cost shrinks."""

CHEAPER = 16
"""Algorithm 1 and its baseline get so many times the repetitions."""

TSPLIB = ("fl1400", "pcb3038")

SLACK = 6
"""A count this far from k, on either side, is near it."""


def cases(data: Path | None) -> dict[tuple[str, int], Case]:
    found = {}
    for k in REPETITIONS:
        found[f"{4 * k:,} random points", k] = spread_case(4 * k)
        found |= {(name, k): lp_case(data, name, k) for name in (TSPLIB if data else GENERATED)}
    return found


def spread(counts: np.ndarray, k: int) -> str:
    """The 5th, 50th and 95th percentiles of the facilities beyond k."""
    extras = np.quantile(counts - k, [0.05, 0.5, 0.95], method="inverted_cdf")
    return ", ".join(f"{int(extra):+}" for extra in extras)


def against_algorithm_1(cases: dict[tuple[str, int], Case]) -> None:
    harness.heading(
        "Facilities beyond k (5th, 50th, 95th percentile), mean costs, and times with set-up",
        *("instance", "k", "fractional", "extra", "Algorithm 1's extra", f"within {SLACK}"),
        *("cost over fractional", "over Algorithm 1's", "ms per repetition", "over `compiled`"),
    )
    figures = []
    for (name, k), case in cases.items():
        count = REPETITIONS[k]
        sample = partial(kc.sample_roundings, *case, method="pseudo")
        for warm_up in (partial(sample, 1), case.baseline(baselines.compiled, 1)):
            warm_up()
        found, seconds = harness.once(partial(sample, count))
        theirs = harness.once(case.baseline(baselines.compiled, CHEAPER * count))[1] / CHEAPER
        plain = kc.sample_roundings(*case, CHEAPER * count)
        near, cost = np.mean(np.abs(found.counts - k) <= SLACK), found.costs.mean()
        figures.append((near, cost / plain.costs.mean(), seconds / theirs))
        harness.row(
            *(name, k, case.fractional, spread(found.counts, k), spread(plain.counts, k)),
            *(
                f"{near:.1%}",
                f"{cost / fractional_costs(*case).sum():.3f}",
                f"{figures[-1][1]:.4f}",
            ),
            *(f"{1e3 * seconds / count:.3g}", f"{seconds / theirs:.0f}"),
        )
    shares, costs, times = zip(*figures, strict=True)
    harness.target(f"the least share within {SLACK} of k", min(shares), at_least=0.95)
    harness.target("the largest mean cost over Algorithm 1's", max(costs), at_most=1.01)
    harness.target("the longest time over the compiled baseline's", max(times), at_most=100)


def round_and_price(case: Case) -> float:
    return float(kc.sample_roundings(*case, 200, method="pseudo").costs.mean())


def memory(case: Case) -> None:
    harness.heading("200 repetitions on 4,000 random points", "peak GB of the process")
    peak = harness.with_peak_memory(round_and_price, case)[1]
    harness.row(f"{peak:.2f}")
    harness.target("the peak memory in GB", peak, at_most=2)


def whole_chain(name: str, cases: dict[tuple[str, int], Case]) -> None:
    harness.heading(
        f'solve(method="paper") on {name}', "k", "cost", "lower bound", "gap", "seconds"
    )
    for k in (10, 100):
        found, seconds = harness.once(partial(kc.solve, cases[name, k].problem, method="paper"))
        figures = f"{found.cost:.7g}", f"{found.lower_bound:.7g}", f"{found.gap:.2%}"
        harness.row(k, *figures, f"{seconds:.1f}")


def main() -> None:
    data = harness.options(__doc__).parse_args().data
    nine = cases(data)
    against_algorithm_1(nine)
    memory(spread_case(4000))
    whole_chain("pcb3038" if data else "3,000 uniform", nine)


if __name__ == "__main__":
    main()
