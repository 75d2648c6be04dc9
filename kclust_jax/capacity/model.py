"""The textbook capacitated model in HiGHS, on some facilities and a growing list of pairs."""

from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.problem import Problem, demands_of, fees_of, needs_center, room
from kclust_jax.problem.space import Pairs, joined
from kclust_jax.watch import Watch

OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
}


class Model:
    """Columns: the openings of `sites`, what each client leaves unserved, and the pairs' shares.

    Rows: each client's unit of demand, each site's capacity, the number of centers and, where
    the openings are free, one per pair that keeps its share below its site's opening.

    Args:
        sites: (count,) facilities. The pairs hold positions in this list.
        openings: (count,) given openings, or None to choose them too.
        unit: A typical cost of a pair, as HiGHS's tolerances are absolute.
    """

    def __init__(
        self, problem: Problem, sites: Indices, openings: Floats | None, unit: float
    ) -> None:
        import highspy

        self.openings, self.unit, self.demands = openings, unit, demands_of(problem)
        self.pairs = joined([])
        capacities = room(problem)[sites]
        self._per_load = 1 / np.where(capacities > 0, capacities, np.inf)
        self._closed = capacities == 0
        self._clients, self._sites = clients, count = problem.n_clients, len(sites)
        self.highs = highspy.Highs()
        for name, value in OPTIONS.items():
            self.highs.setOptionValue(name, value)
        needed = needs_center(problem).astype(float)
        total = (0, count) if openings is not None else _count_range(problem, count)
        self._add_rows(
            np.concatenate([needed, np.full(count, -np.inf), total[:1]]),
            np.concatenate([needed, np.zeros(count), total[1:]]),
            sparse.csr_array((clients + count + 1, 1)),
        )
        fees = fees_of(problem)[sites]
        own = clients + np.arange(count)
        rows = np.column_stack([own, np.full(count, clients + count)])
        free = np.isin(sites, problem.fixed), np.ones(count)
        lower, upper = free if openings is None else (openings, openings)
        self._add_columns(fees, lower, upper, rows, np.tile([-1.0, 1.0], (count, 1)))
        nothing, one = np.zeros(clients), np.ones((clients, 1))
        self._add_columns(nothing, nothing, nothing, np.arange(clients)[:, None], one)

    def _add_rows(self, lower: Floats, upper: Floats, matrix: Any) -> None:
        starts, columns = matrix.indptr[:-1], matrix.indices
        self.highs.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data)

    def _add_columns(
        self, costs: Floats, lower: Any, upper: Any, rows: Indices, entries: Floats
    ) -> None:
        """Columns with `entries` in `rows`, both (columns, entries in each)."""
        starts = np.arange(len(rows)) * rows.shape[1]
        matrix = rows.size, starts, rows.ravel(), entries.ravel()
        self.highs.addCols(len(costs), costs / self.unit, lower, upper, *matrix)

    def add(self, pairs: Pairs) -> int:
        """Allow those of `pairs` that are new, and say how many they are."""
        known = self.pairs.clients * self._sites + self.pairs.facilities
        new = ~np.isin(pairs.clients * self._sites + pairs.facilities, known)
        pairs = pairs.where(
            new & ~(self._closed[pairs.facilities] & (self.demands[pairs.clients] > 0))
        )
        count, first = len(pairs.values), self.highs.getNumCol()
        if not count:
            return 0
        self.pairs = joined([self.pairs, pairs])
        rows = np.column_stack([pairs.clients, self._clients + pairs.facilities])
        loads = self.demands[pairs.clients] * self._per_load[pairs.facilities]
        upper = np.ones(count) if self.openings is None else self.openings[pairs.facilities]
        upper = np.where(upper < 1, upper, np.inf)  # a needless bound would take a row's dual
        entries = np.column_stack([np.ones(count), loads])
        self._add_columns(pairs.values, np.zeros(count), upper, rows, entries)
        if self.openings is None:
            columns = np.column_stack([pairs.facilities, first + np.arange(count)]).ravel()
            links = np.tile([-1.0, 1.0], count), columns, 2 * np.arange(count + 1)
            self._add_rows(np.full(count, -np.inf), np.zeros(count), sparse.csr_array(links))
        return count

    def allow_unserved(self, penalties: Floats) -> None:
        """Let each client go unserved at its entry of `penalties` (n,)."""
        count = self._clients
        columns = self._sites + np.arange(count)
        self.highs.changeColsCost(count, columns, penalties / self.unit)
        self.highs.changeColsBounds(count, columns, np.zeros(count), np.full(count, np.inf))

    def make_whole(self, nodes: int, watch: Watch, first_will_do: bool) -> None:
        """Ask for whole openings and shares, from a search of at most so many `nodes`."""
        count = self.highs.getNumCol()
        self.highs.changeColsIntegrality(count, np.arange(count), np.ones(count, np.uint8))
        self.highs.setOptionValue("mip_max_nodes", nodes)
        if first_will_do:
            self.highs.setOptionValue("mip_max_improving_sols", 1)
        self.highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(watch.expired()))

    def run(self, watch: Watch) -> bool:
        """Solve, and say whether there is a feasible solution to read."""
        import highspy

        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + watch.remaining)
        self.highs.run()
        return bool(self.highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible)

    @property
    def verdict(self) -> str:
        """What the last run proved: "optimal", "infeasible", or "open" for neither."""
        import highspy

        kinds, status = highspy.HighsModelStatus, self.highs.getModelStatus()
        if status == kinds.kOptimal:
            return "optimal"
        return "infeasible" if status == kinds.kInfeasible else "open"

    def primal(self) -> list[Floats]:
        """The openings (sites,), what is unserved (n,), and the shares (pairs,)."""
        values = np.array(self.highs.getSolution().col_value)
        return np.split(values, [self._sites, self._sites + self._clients])

    def dual(self) -> tuple[Floats, Floats]:
        """Each client's multiplier (n,), and each site's price of a unit of demand (sites,)."""
        values = self.unit * np.array(self.highs.getSolution().row_dual)
        prices = -values[self._clients : self._clients + self._sites] * self._per_load
        return values[: self._clients], np.maximum(prices, 0)


def _count_range(problem: Problem, sites: int) -> tuple[int, int]:
    """The least and the most that the openings of so many `sites` may sum to."""
    if problem.k is None:
        return 1, sites
    return min(problem.k, sites), problem.k
