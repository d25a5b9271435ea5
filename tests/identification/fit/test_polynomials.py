import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from scipy.optimize import LinearConstraint, minimize

from bms_daemon.identification.fit.classical.polynomials import CHECKED_SOC, fit_positive, fit_rising

EVERY_SOC = np.linspace(0, 1, 2001)


def test_r_squared_is_the_share_of_variance_explained():
    soc = np.linspace(0, 1, 30)
    values = 1 + soc + 0.1 * np.sin(40 * soc)

    assert fit_positive(soc, values, 1).r_squared == pytest.approx(np.corrcoef(soc, values)[0, 1] ** 2)
    assert fit_positive(soc, values, 0).r_squared == pytest.approx(0, abs=1e-9)
    assert fit_positive(soc, np.full(30, 0.02), 3).r_squared == 1


def test_a_polynomial_that_would_turn_negative_is_the_best_one_that_does_not():
    soc = np.linspace(0.05, 0.92, 12)
    values = 0.1 + np.exp(-12 * (soc - 0.05))
    assert Polynomial.fit(soc, values, 3)(1.0) < 0

    fitted = fit_positive(soc, values, 3)

    powers = np.vander(soc, 4, increasing=True)
    above_floor = LinearConstraint(np.vander(CHECKED_SOC, 4, increasing=True), lb=values.min() / 4)
    best = minimize(lambda c: np.sum((powers @ c - values) ** 2), [1, 0, 0, 0], constraints=above_floor, tol=1e-14)
    assert fitted.constrained
    assert fitted.coefficients == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize("degree", [0, 3, 12])
def test_a_table_that_touches_zero_or_is_zero_gives_no_negative_value(degree):
    soc = np.linspace(0, 1, 101)

    assert Polynomial(fit_positive(soc, np.maximum(0.5 - soc, 0), degree).coefficients)(CHECKED_SOC).min() > 0
    assert fit_positive(soc, np.zeros(101), degree).coefficients == (0.0,)


@given(seed=st.integers(0, 9999), degree=st.integers(1, 12), low=st.floats(0, 0.6), width=st.floats(0.2, 0.4))
def test_any_points_give_a_rising_ocv_and_a_positive_resistance_that_stay_tame(seed, degree, low, width):
    random = np.random.default_rng(seed)
    soc = np.linspace(low, low + width, 20)

    ocv = fit_rising(soc, 3.3 + 0.1 * soc + random.normal(0, 0.02, 20), degree)
    resistance = fit_positive(soc, random.lognormal(-4, 0.5, 20), degree)

    assert np.all(np.diff(Polynomial(ocv.coefficients)(CHECKED_SOC)) > 0)
    assert Polynomial(resistance.coefficients)(EVERY_SOC).min() > 0
    assert 2 < Polynomial(ocv.coefficients)(0) < Polynomial(ocv.coefficients)(1) < 5
    assert Polynomial(resistance.coefficients)(EVERY_SOC).max() < 1
