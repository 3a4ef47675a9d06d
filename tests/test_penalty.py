import numpy as np
import pytest

from aeq_capacity.penalty import integral, penalty, slope


def test_values_by_hand():
    assert penalty([0, 50, 90, 100, 110], 100, 4, 0.1) == pytest.approx([0.2, 0.4, 2, 4, 6])
    assert penalty(100, 100, 4, 0.1) == 4
    assert integral(0, 100, 4, 0.1) == 0


@pytest.mark.parametrize("rho", [0.5, 0.05, 0.001])
def test_slope_and_integral_agree_with_differences(rho):
    flow, step = np.r_[np.linspace(0, 130, 27), 100 * (1 - rho)], 1e-5 * rho
    for function, derivative in ((penalty, slope), (integral, penalty)):
        difference = function(flow + step, 100, 3, rho) - function(flow - step, 100, 3, rho)
        assert difference / (2 * step) == pytest.approx(derivative(flow, 100, 3, rho), rel=1e-5)


@pytest.mark.parametrize("function", [penalty, slope, integral])
def test_continuous_at_the_joint(function):
    below, above = function([95 - 1e-9, 95 + 1e-9], 100, 3, 0.05)
    assert below == pytest.approx(above, rel=1e-8)


@pytest.mark.parametrize("function", [penalty, slope, integral])
def test_no_limit_means_no_penalty(function):
    assert list(function(50, [np.nan, np.inf], 3, 0.05)) == [0, 0]


@pytest.mark.parametrize(("arguments", "name"), [((0, 1, 0.1), "limit"), ((9, -1, 0.1), "gamma"), ((9, 1, 0), "rho")])
def test_bad_parameters(arguments, name):
    with pytest.raises(ValueError, match=name):
        penalty(1, *arguments)
