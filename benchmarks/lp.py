"""The JAX LP solver beside the dense CVXPY model, on pmed16 to pmed20."""

from functools import partial

import cvxpy as cp
import numpy as np

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import named, random_graph

CASES = {"pmed16": 5, "pmed17": 10, "pmed18": 40, "pmed19": 80, "pmed20": 133}


def dense_model(costs: np.ndarray, k: int, solver: str) -> float:
    """The textbook model, as a CVXPY user would write it. SCS's default tolerance is 1e-5 there,
    so it is eased to ours."""
    x, y = cp.Variable(costs.shape, nonneg=True), cp.Variable(costs.shape[1], nonneg=True)
    constraints = [cp.sum(x, axis=1) == 1, x <= y[None, :], cp.sum(y) <= k]
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, x))), constraints)
    options = {"eps": 1e-4} if solver == "SCS" else {}
    return model.solve(solver=solver, canon_backend="SCIPY", **options)


def main() -> None:
    data = harness.options(__doc__).parse_args().data
    columns = "k", "JAX s", "compile s", "gap", "uncompiled s", "SCS s", "HiGHS s"
    harness.heading("LP to 1e-4", "instance", *columns)
    ratios: dict[str, list[float]] = {"SCS": [], "HIGHS": []}
    for name, k in CASES.items():
        problem = kc.read_problem(data / "orlib" / f"{name}.txt") if data else random_graph(400, k)
        costs = problem.costs()
        ours = harness.timed(partial(kc.solve_lp, problem, solver="jax"))
        eager = harness.timed(partial(kc.solve_lp, problem))
        peers = {one: harness.once(partial(dense_model, costs, problem.k, one)) for one in ratios}
        found = ours.result
        if found.status != "optimal" or abs(found.value / peers["HIGHS"][0] - 1) > 1e-4:
            raise SystemExit(f"{name}: {found} disagrees with HiGHS's {peers['HIGHS'][0]}")
        for solver, (_, seconds) in peers.items():
            ratios[solver].append(seconds / ours.seconds)
        harness.row(
            named(data, name),
            problem.k,
            f"{ours.seconds:.3f}",
            f"{ours.compile_seconds:.1f}",
            f"{1 - found.lower_bound / found.value:.1e}",
            f"{eager.seconds:.3f}",
            *(f"{seconds:.1f}" for _, seconds in peers.values()),
        )
    harness.target("the speed-up over SCS", harness.geometric_mean(ratios["SCS"]), at_least=50)
    harness.target("the speed-up over HiGHS", harness.geometric_mean(ratios["HIGHS"]), at_least=10)


if __name__ == "__main__":
    main()
