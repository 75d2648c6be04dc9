"""Both paths of `solve_lp` under every combination of limits, against the textbook LP."""

import numpy as np
import pytest

import kclust_jax as kc
from kclust_jax.problem.problem import UnreachableError
from limits_cases import COMBINATIONS, case

SEEDS = {"highs": 8, "scs": 3}


@pytest.mark.parametrize("limits", COMBINATIONS, ids="+".join)
@pytest.mark.parametrize("solver", SEEDS)
def test_the_lp_is_bracketed_and_its_figures_can_be_recomputed(solver, limits):
    for seed in range(SEEDS[solver]):
        given = case(seed, limits)
        expected = given.optimum()
        try:
            found = kc.solve_lp(given.problem(), solver=solver)
        except UnreachableError:
            assert given.optimum(whole=True) == np.inf, seed
            continue
        noise = 1e-6 * (1 + expected)
        assert found.lower_bound - noise <= expected <= found.value + noise, seed
        assert found.value == pytest.approx(given.optimum(y=found.y), abs=noise), seed
        assert found.lower_bound == pytest.approx(max(given.bound(found), 0), abs=noise), seed
        assert found.value <= expected * 1.001 + noise, seed
        assert (found.y[given.options["fixed"]] == 1).all()
        if given.k is not None:
            assert found.y.sum() <= given.k + 1e-9
            assert "fees" not in limits or found.y.sum() == pytest.approx(given.k)
        if not (given.arrays[-1] > 0)[given.options["weights"] == 0].any():
            assert found.lower_bound >= expected * 0.999 - noise, seed
