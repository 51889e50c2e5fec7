"""Plans keep to the budget, for any length."""

import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmatch as jm
from jaxmatch.core import budget


def is_pairwise_coprime(numbers):
    return all(math.gcd(a, b) == 1 for a, b in itertools.combinations(numbers, 2))


@given(st.integers(0, 30), st.floats(0, 1), st.floats(0, 0.45), st.integers(1, 9))
def test_any_plan_holds_what_its_miss_rate_needs(bits, exponent, rate, digits):
    length = max(1, 2**bits - 3)
    query_length = max(1, int(length**exponent))
    plan = jm.make_plan(length, query_length, rate, miss_rate=10**-digits)
    reals = min(2 * length / plan.sample_gain, length)
    needed = budget.reals_needed(length, query_length, 1 - 2 * rate, plan.miss_rate)
    assert reals >= 0.999 * needed or plan.miss_rate == budget.MAX_MISS_RATE
    assert is_pairwise_coprime(plan.stage_lengths)
    for shifts, period in zip(plan.shifts, plan.periods, strict=True):
        assert shifts[0] == 0
        assert len({min(shift, period - shift) for shift in shifts}) == plan.branches


def test_the_default_plan_wastes_little():
    plan = jm.make_plan(10**7, 10**5)
    assert 1 <= 2e7 / plan.sample_gain / budget.reals_needed(10**7, 10**5, 1, 1e-6) < 1.05


@pytest.mark.parametrize("gain", [3, 22, 300, 2000])
def test_sample_gain_overrides_the_size_and_sets_the_promise(gain):
    plan = jm.make_plan(10**7, 10**5, sample_gain=gain)
    assert gain <= plan.sample_gain < 1.05 * gain
    assert (plan.miss_rate > 1e-6) == (gain == 2000)


def test_given_stages_and_branches():
    plan = jm.make_plan(10**6, 10**4, stages=2, branches=6)
    assert (plan.stages, plan.branches) == (2, 6)
    assert all(n * g >= 10**6 for n, g in zip(plan.stage_lengths, plan.periods, strict=True))


@pytest.mark.parametrize(("query_length", "factors"), [(500, "periods"), (10**5, "stage_lengths")])
def test_the_papers_geometry_factors_a_padded_length(query_length, factors):
    plan = jm.make_plan(10**6, query_length, geometry="paper", stages=3)
    padded = math.prod(getattr(plan, factors))
    assert is_pairwise_coprime(getattr(plan, factors))
    assert 10**6 <= padded < 1.1e6
    assert {n * g for n, g in zip(plan.stage_lengths, plan.periods, strict=True)} == {padded}


def test_plans_are_values():
    plans = [jm.make_plan(10**6, 10**4, seed=seed) for seed in (0, 0, 1)]
    assert len(set(plans)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 0}, "length"),
        ({"length": 2**31}, "length"),
        ({"query_length": 10**7}, "query_length"),
        ({"query_length": 10.5}, "whole number"),
        ({"mismatch_rate": 0.5}, "mismatch_rate"),
        ({"mismatch_rate": "0.1"}, "must be a number"),
        ({"min_score": float("nan")}, "min_score"),
        ({"min_score": 0.5, "mismatch_rate": 0.1}, "not both"),
        ({"miss_rate": 0}, "miss_rate"),
        ({"sample_gain": 0.5}, "sample_gain"),
        ({"stages": 1}, "stages"),
        ({"geometry": "round"}, "geometry"),
        ({"geometry": "paper", "sample_gain": 9}, "fixes the size"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.make_plan(**{"length": 10**6, "query_length": 1000, **options})
