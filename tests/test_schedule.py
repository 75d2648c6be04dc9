"""The schedule: its checks, the paper's values, and the refusal to run those."""

import math
from dataclasses import replace
from decimal import Decimal

import pytest

from kclust_jax.paper import Schedule
from kclust_jax.rounding import sample_roundings
from paper_helpers import on_a_line


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"delta": 0}, "delta is 0"),
        ({"delta": 2.5}, "whole number"),
        ({"delta": 2, "rate": 0.9}, "probability .* 1.125"),
        ({"bias": 1000}, "at most 1"),
        ({"rate": 0}, "rate is 0"),
        ({"rate": math.nan}, "rate is nan"),
        ({"rate": Decimal(-1)}, "rate is -1"),
        ({"bias": -0.1}, "bias is -0.1"),
        ({"feedback": 1.5}, "feedback is 1.5"),
        ({"force_all_below": -1}, "force_all_below"),
        ({"force_share": -1}, "force_share"),
        ({"filter_radius": 3}, "at least 4"),
        ({"core_radius": 0.5}, "core_radius is 0.5"),
        ({"iterations": -1}, "iterations is -1"),
    ],
)
def test_nonsense_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Schedule(**fields)


def test_the_papers_values():
    schedule = Schedule.from_paper(1 / 4)
    assert schedule.delta == 4**12
    assert schedule.filter_radius == 4**4 - 2
    assert schedule.core_radius == 1 / 4
    exponents = {"rate": -51, "bias": -13, "force_all_below": 141, "force_share": -141}
    for name, exponent in exponents.items():
        assert float(getattr(schedule, name)) == pytest.approx(4.0**exponent, abs=0, rel=1e-12)
    assert float(schedule.iterations) == pytest.approx(math.log(4) * 4**63)
    assert "1.678e+7" in str(schedule)


def test_values_beyond_floats_can_be_printed():
    schedule = Schedule.from_paper(1 / 49, power=2)
    assert float(schedule.iterations.log10()) == pytest.approx(
        243 * math.log10(49) + math.log10(math.log(49))
    )
    assert "e+411" in str(schedule)
    with pytest.raises(ValueError, match=r"epsilon is 0\.25"):
        Schedule.from_paper(1 / 4, power=2)


@pytest.mark.parametrize("y", [[0.5, 0.5], [1, 0]])
def test_running_the_papers_values_is_refused_with_the_figures(y):
    problem, _ = on_a_line([0, 1])
    paper = Schedule.from_paper(1 / 4)
    with pytest.raises(ValueError, match=r"delta is 1\.678e\+7.*iterations is 1\.179e\+38"):
        sample_roundings(problem, y, 1, method="pseudo", schedule=paper)
    with pytest.raises(ValueError, match="chosen with probability"):
        shorter = replace(paper, delta=4, iterations=1)
        sample_roundings(problem, y, 1, method="pseudo", schedule=shorter)
    with pytest.raises(TypeError, match="Schedule"):
        sample_roundings(problem, y, 1, method="pseudo", schedule={"delta": 4})
