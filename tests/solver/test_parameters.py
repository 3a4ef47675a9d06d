"""The solver's tuning refuses values that would break it."""

import pytest

from aeq_capacity.solver.parameters import Parameters


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"memory": 1.0}, "memory must lie between 0 and 1"),
        ({"boost": 0.5}, "boost must lie between 1 and inf"),
        ({"passes": float("nan")}, "passes must lie between"),
        ({"least_penalty": 5.0}, "least_penalty must not be above most_penalty"),
    ],
)
def test_a_value_out_of_range_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        Parameters(**given)
