"""The search of a fit, on closed forms that are given a run's noise and a run's failures."""

import itertools
import zlib

import numpy as np
import pytest
from scipy.optimize import curve_fit

from liuwu_fem._studies.least_squares import Observed, Search, Unfinished

T = np.linspace(0.1, 3, 30)


def decay(t, a, k, b):
    return a * np.exp(-k * t) + b


def searched(form, data, start, errors=np.nan, noise=1e-5, bounds=(-np.inf, np.inf), columns=0):
    """The model jitters by `noise` of its range, in a way that any change of a value reshuffles."""

    def run(trials):
        assert len(search.results) < 250
        for trial in trials:
            with np.errstate(all="ignore"):
                exact = form(T, *trial.values)
            rng = np.random.default_rng(zlib.crc32(repr(trial).encode()))
            jitter = noise * np.ptp(exact) * rng.normal(size=len(exact))
            yield exact + jitter if np.isfinite(exact).all() else None

    start, ones = np.array(start, float), np.ones(len(data))
    observed = Observed(data, errors * ones, (columns * ones).astype(int))
    limits = tuple(own + 0 * start for own in map(np.array, bounds))
    search = Search(run, observed, start, limits, 1e-8)
    search.minimise()
    return search


def noisy(values, error, seed=0):
    return values + error * np.random.default_rng(seed).normal(size=len(values))


STARTS = [(1, 1, 1), (0.1, 8, 0), (0, 1, 0.01)]
IN_A_FLAT_VALLEY = 20, 0.1, -3  # whose slope is below the greatest of the noises


@pytest.mark.parametrize(
    ("start", "noise"),
    [*itertools.product(STARTS, [0, 1e-5, 2e-4]), (IN_A_FLAT_VALLEY, 0), (IN_A_FLAT_VALLEY, 1e-5)],
)
@pytest.mark.parametrize("has_errors", [False, True])
def test_values_and_errors_are_those_of_scipy(start, noise, has_errors):
    errors = 0.01 + 0.01 * T if has_errors else 0.02
    data = noisy(decay(T, 2, 1.5, -0.3), errors)
    sigma = errors if has_errors else None
    values, covariance = curve_fit(decay, T, data, (2, 1.5, -0.3), sigma, has_errors)
    search = searched(decay, data, start, errors if has_errors else np.nan, noise)
    found, spreads = search.uncertainty(), np.sqrt(np.diag(covariance))
    assert search.best == pytest.approx(values, rel=5e-3)
    assert found.errors == pytest.approx(spreads, rel=0.05)
    assert found.correlation == pytest.approx(covariance / np.outer(spreads, spreads), abs=0.03)
    assert not found.is_undetermined.any()


def test_one_standard_error_covers_the_truth_in_two_of_three_fits():
    covered = np.zeros(3)
    for seed in range(100):
        search = searched(decay, noisy(decay(T, 2, 1.5, -0.3), 0.02, seed), (1, 1, 1))
        covered += np.abs(search.best - (2, 1.5, -0.3)) < search.uncertainty().errors
    assert ((covered >= 58) & (covered <= 78)).all()


@pytest.mark.parametrize("unit", [1e-14, 1e9])
def test_the_units_of_parameters_and_data_change_nothing(unit):
    data = noisy(decay(T, 2, 1.5, -0.3), 0.02)
    plain = searched(decay, data, (1, 1, 0))
    scaled = searched(lambda t, a, k, b: decay(t, a, k / unit, b), unit * data, (unit, unit, 0))
    assert scaled.best / unit == pytest.approx(plain.best, rel=1e-3)
    assert scaled.uncertainty().errors / unit == pytest.approx(plain.uncertainty().errors, rel=0.03)


def test_each_column_without_errors_is_weighed_by_its_own_scatter():
    def both(t, a, k):
        return np.append(a * np.exp(-k * t), 1e6 * np.sqrt(k * t))

    errors, columns = np.repeat([0.002, 1e5], len(T)), np.repeat([0, 1], len(T))
    data = noisy(both(T, 2, 1.5), errors)
    search = searched(both, data, (1, 1), noise=0, columns=columns)
    assert search.sigmas == pytest.approx(errors, rel=0.3)
    values, covariance = curve_fit(both, T, data, (2, 1.5), search.sigmas, True)
    assert search.best == pytest.approx(values, rel=1e-4)
    assert search.uncertainty().errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.02)


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize(
    ("form", "expected"),
    [
        (lambda t, a, p, q: decay(t, a, p * q, 0), [False, True, True]),
        (lambda t, a, p, q: decay(t, a, p + q**2, 0), [False, True, True]),
        (lambda t, a, p, q: decay(t, a, p, 0), [False, False, True]),
        (lambda t, a, p, q: decay(t, a, p, 1e-4 * q), [False, False, True]),
    ],
)
def test_what_the_data_cannot_determine_is_named(form, expected, noise):
    data = noisy(decay(T, 2, 1.5, 0), 0.02)
    search = searched(form, data, (1, 0.7, 0.4), 0.02, noise, (-10, 10))
    found = search.uncertainty()
    assert found.is_undetermined.tolist() == expected
    values, covariance = curve_fit(
        lambda t, a, k: decay(t, a, k, 0), T, data, None, 0.02 + 0 * T, True
    )
    assert search.best[0] == pytest.approx(values[0], rel=2e-3)
    if np.isinf(found.errors).any():
        assert found.errors[0] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.05)


def test_bounds_hold_for_every_run_and_a_start_may_lie_on_one():
    data = noisy(decay(T, 2, 1.5, -0.3), 0.02)
    low, high = [0, 0.2, 0], [5, 9, 1]
    search = searched(decay, data, (5, 0.2, 0.5), bounds=(low, high))
    values, _ = curve_fit(decay, T, data, (2, 1.5, 0.1), bounds=(low, high))
    assert search.best[:2] == pytest.approx(values[:2], rel=5e-3) and search.best[2] == 0
    tried = np.array([trial.values for trial in search.results])
    assert (tried >= low).all() and (tried <= high).all()


def test_runs_that_fail_are_passed_over_unless_they_hide_the_minimum():
    def failing_above(most):
        return lambda t, a, k, b: decay(t, a, k, b) * (1 if k < most else np.nan)

    data = noisy(decay(T, 2, 1.5, -0.3), 0.02)
    search = searched(failing_above(1.56), data, (1, 0.3, 1))
    assert any(result is None for result in search.results.values())
    assert search.best == pytest.approx(curve_fit(decay, T, data)[0], rel=5e-3)
    with pytest.raises(Unfinished, match="no run there is better"):
        searched(lambda t, k: failing_above(1.0)(t, 2, k, -0.3), data, [0.3])
    with pytest.raises(Unfinished, match="both sides"):
        searched(lambda t, k: decay(t, 2, k, 0) * (1 if k == 0.3 else np.nan), data, [0.3])


def test_exact_data_and_a_parameter_far_from_its_scale():
    def arrhenius(t, temperature):
        return decay(t, 2, np.exp(40 - 12_000 / temperature), 0)

    assert searched(arrhenius, arrhenius(T, 303), [290]).best == pytest.approx(303, rel=1e-5)
    exact = decay(T, 2, 1.5, 0)
    assert searched(decay, exact, (1, 1, 1), noise=0).best == pytest.approx((2, 1.5, 0), abs=1e-6)
