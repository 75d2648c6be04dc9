"""A core as a small linear or mixed-integer program, for HiGHS.

A client whose candidates cost c1 <= c2 <= ... pays c1, and `c(t+1) - c(t)` more for each t whose
first t candidates are all closed. Clients share most of those sets, so the program's size follows
the number of candidates, not of clients.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kclust_jax.arrays import ALL, Floats, Mask, Selection, ragged_ranges, ranks_within
from kclust_jax.problem.space import Pairs
from kclust_jax.watch import Watch

RANGE = 1e4
"""The whole problem's cost in the solver's units."""
OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    # The start is good and the LP nearly whole, so these cost more time than they save.
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 10,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Program(NamedTuple):
    """Pay `penalties[s]` times what the openings of set s lack of 1.

    Attributes:
        members: (sets, candidates) which candidates each set holds.
        penalties: (sets,); `inf` where the set must be covered.
    """

    members: sparse.csr_array
    penalties: Floats

    @classmethod
    def of(cls, pairs: Pairs, caps: Floats, size: int) -> "Program":
        """From `pairs` by client and cost. Past its list, a client pays its entry of `caps`."""
        ranks = ranks_within(pairs.clients)
        last = np.roll(ranks, -1) == 0
        steps = np.where(last, caps[pairs.clients], np.roll(pairs.values, -1)) - pairs.values
        # A set is known by the sum of its members' random 64-bit tags.
        tags = np.random.default_rng(0).integers(2**64, size=size, dtype=np.uint64)[
            pairs.facilities
        ]
        sums = np.cumsum(tags)
        ends = np.flatnonzero(steps > 0)
        starts = ends - ranks[ends]
        names = sums[ends] - sums[starts] + tags[starts]
        _, first, inverse = np.unique(names, return_index=True, return_inverse=True)
        lengths = ranks[ends[first]] + 1
        columns = pairs.facilities[ragged_ranges(starts[first], lengths)]
        rows = (np.ones(len(columns)), columns, np.append(0, np.cumsum(lengths)))
        members = sparse.csr_array(rows, shape=(len(first), size))
        return cls(members, np.bincount(inverse, steps[ends], len(first)).astype(np.float64))

    def simplified(self, error: float) -> "Program":
        """Without the smallest penalties, as many as sum to `error`."""
        order = np.argsort(self.penalties)
        keep = np.sort(order[np.cumsum(self.penalties[order]) > error])
        return Program(self.members[keep], self.penalties[keep])

    def rest(self, opened: Mask, columns: Selection = ALL) -> "Program":
        """What is left to decide among `columns`, once the `opened` candidates are open."""
        members = self.members[:, columns]
        keep = (self.members @ opened == 0) & (np.diff(members.indptr) > 0)
        return Program(members[keep], self.penalties[keep])


def optimize(
    program: Program,
    budget: int | None,
    locked: Mask,
    cost: float,
    watch: Watch,
    *,
    fees: Floats | float = 0,
    start: Mask | None = None,
    nodes: int = 0,
    gap: float = 0,
) -> Floats | None:
    """The best openings (candidates,) found that sum to `budget` and include `locked`, or None.

    With no `budget` their sum is free, and `fees` are their opening costs. `cost` is roughly the
    whole problem's. With a `start`, the openings are whole, and the search
    ends after `nodes` nodes or within the absolute `gap` of the optimum. Without one, they are the
    LP's.
    """
    import highspy

    members, penalties = program
    size = members.shape[1]
    soft = np.isfinite(penalties)
    single = soft & (np.diff(members.indptr) == 1)
    # HiGHS's tolerances are absolute, and it can stall on coefficients of very different sizes.
    unit = (cost or 1.0) / RANGE
    penalties = np.minimum(penalties, RANGE * RANGE * unit / 10)
    direct = fees - np.where(single, penalties, 0) @ members
    members, penalties, soft = members[~single], penalties[~single], soft[~single]
    count = len(penalties)
    matrix = sparse.block_array(
        [[members, sparse.eye_array(count)], [np.ones((1, size)), None]], format="csr"
    )
    model = highspy.HighsLp()
    model.num_col_, model.num_row_ = size + count, count + 1
    model.col_cost_ = np.append(direct, np.where(soft, penalties, 0)) / unit
    model.col_lower_ = np.append(locked, np.zeros(count))
    model.col_upper_ = np.append(np.ones(size), soft)
    model.row_lower_ = np.append(np.ones(count), budget or 0)
    model.row_upper_ = np.append(np.full(count, np.inf), size if budget is None else budget)
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    if start is not None:
        kinds = highspy.HighsVarType
        model.integrality_ = [kinds.kInteger] * size + [kinds.kContinuous] * count
    solver = highspy.Highs()
    limits = {"time_limit": watch.remaining, "mip_abs_gap": gap / unit, "mip_max_nodes": nodes}
    for name, value in {**OPTIONS, **limits}.items():
        solver.setOptionValue(name, value)
    if start is None:
        solver.setOptionValue("simplex_iteration_limit", 20 * (size + count))
    solver.passModel(model)
    if start is not None:
        known = highspy.HighsSolution()
        known.col_value = np.append(start, members @ start == 0).astype(float)
        solver.setSolution(known)
    solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(watch.expired()))
    solver.run()
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return np.array(solver.getSolution().col_value[:size])
