import numpy as np
import pytest
from scipy.optimize import lsq_linear

from dsva.optimize import minimise

RANDOM = np.random.default_rng(0)
MATRIX = 30 * np.tril(np.ones((12, 12)))
DATA = MATRIX @ RANDOM.uniform(-0.3, 0.3, 12)
WIDE = np.full(12, -1.0), np.full(12, 1.0)


class Inverse:
    def __init__(self, matrix):
        self.matrix = np.linalg.inv(matrix)

    def forward(self, variables):
        return self.matrix @ variables

    def adjoint(self, gradient):
        return self.matrix.T @ gradient

    def diagonal(self):
        return (MATRIX**2).sum(axis=0)


def squares(model):
    residual = MATRIX @ model - DATA
    return 0.5 * residual @ residual, MATRIX.T @ residual


@pytest.mark.parametrize("limit", [1, 0.1])
def test_finds_the_bounded_least_squares_answer(limit):
    bounds = np.full(12, -limit), np.full(12, limit)
    outcome = minimise(squares, np.zeros(12), bounds, Inverse(MATRIX), 1e-9, 200)
    np.testing.assert_allclose(outcome.model, lsq_linear(MATRIX, DATA, bounds).x, atol=1e-4)
    assert np.abs(outcome.model).max() <= limit
    assert outcome.converged


def test_says_when_it_ran_out_of_iterations():
    outcome = minimise(squares, np.zeros(12), WIDE, Inverse(100 * np.eye(12)), 1e-9, 2)
    assert not outcome.converged
    assert "limit of 2 iterations" in outcome.reason
    assert len(outcome.history) == 3


def test_nan_is_never_success():
    with pytest.raises(FloatingPointError):
        minimise(lambda model: (np.nan, model), np.zeros(12), WIDE, Inverse(MATRIX), 1e-9, 5)
