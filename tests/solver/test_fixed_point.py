"""The search that makes a loading consistent, on maps whose fixed points are known."""

import numpy as np
import pytest

from aeq_capacity.solver.loading.fixed_point import FixedPointSearch


def searched(residual_of, start, steps):
    search, guess = FixedPointSearch(len(start)), np.array(start, float)
    for _ in range(steps):
        residual = residual_of(guess)
        guess = search.next_guess(guess + residual, residual)
    return guess


def test_a_fixed_point_that_is_thousands_of_residuals_away_is_found_in_a_few_steps():
    found = searched(lambda x: np.array([1e-4, 0.5]) * (np.array([1, 2]) - x), [0, 0], 20)
    assert found == pytest.approx([1, 2])


def test_the_search_gets_past_a_least_residual_that_is_not_zero():
    """The residual has a low of 0.001 at 0, and is 0 only at 1."""
    found = searched(lambda x: np.minimum(0.001 + 0.01 * np.abs(x), (1 - x) / 2), [-0.1], 80)
    assert found == pytest.approx([1])
