import numpy as np
import pytest
from numba import njit

from tracker.kernels import maths


@njit
def sines_and_cosines(angles):
    return [maths.sincos(angle) for angle in angles]


def grid(low, high):
    return np.linspace(low, high, 400_001).astype(np.float32)


@njit
def exponentials(values):
    return np.array([maths.exp(value) for value in values])


@njit
def logarithms(values):
    return np.array([maths.log(value) for value in values])


@njit
def angles_of(ys, xs):
    return np.array([maths.atan2(ys[i], xs[i]) for i in range(len(xs))])


@pytest.mark.parametrize(("limit", "error"), [(87, 5e-6), (1, 4e-7)])
def test_exp_keeps_its_stated_error(limit, error):
    x = grid(-limit, limit)
    np.testing.assert_allclose(exponentials(x), np.exp(x.astype(float)), rtol=error)


def test_exp_is_finite_for_any_argument():
    result = exponentials(np.array([-np.inf, -1e30, 1e30, np.inf, np.nan], np.float32))
    assert np.isfinite(result).all() and (result > 0).all()


def test_log_keeps_its_stated_error():
    x = np.concatenate([np.exp(grid(-87, 87)), grid(0.5, 2)])
    np.testing.assert_allclose(logarithms(x), np.log(x.astype(float)), rtol=5e-7)


def test_sincos_keeps_its_stated_error():
    angles = grid(-np.pi, np.pi)
    exact = np.column_stack([np.sin(angles.astype(float)), np.cos(angles.astype(float))])
    np.testing.assert_allclose(sines_and_cosines(angles), exact, rtol=0, atol=1e-6)


@pytest.mark.parametrize("radius", [1e-6, 1.0, 1e9])
def test_atan2_keeps_its_stated_error_over_the_full_circle(radius):
    angles = np.concatenate([grid(-3.14159, 3.14159), grid(-1e-4, 1e-4)]).astype(float)
    ys, xs = (radius * np.sin(angles)).astype(np.float32), (radius * np.cos(angles)).astype(np.float32)
    np.testing.assert_allclose(angles_of(ys, xs), np.arctan2(ys.astype(float), xs.astype(float)), rtol=5e-7)


def test_atan2_is_zero_at_the_origin():
    assert angles_of(np.zeros(1, np.float32), np.zeros(1, np.float32))[0] == 0
