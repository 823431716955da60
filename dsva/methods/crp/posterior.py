"""Solves a linear inverse problem with Gaussian priors, whose variances come from the data.

The data d are modelled as a sum of terms plus errors:

    d = A_1 m_1 + A_2 m_2 + ... + e

The unknowns m_k of term k are independent, with zero mean and one variance s_k². The data then
have the covariance C = Σ s_k² A_k A_kᵀ + cov(e). The variances that make the data most likely are
found by repeating, with G_k = A_k A_kᵀ,

    s_k² ← s_k⁴ dᵀ C⁻¹ G_k C⁻¹ d / (s_k² trace(C⁻¹ G_k))

The unknowns then follow by damped least squares. The solution is repeated with less weight on the
data that it fits badly, and with less damping on the unknowns that it shows to be anomalies.

Reference: MacKay (1992), "Bayesian interpolation".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from dsva.array_types import FloatArray
from dsva.methods.crp import tuning


@dataclass(frozen=True)
class LinearTerm:
    """One term of a linear model: a matrix times unknowns that all have the same prior variance."""

    matrix: sparse.csr_array
    """The derivative of the data with respect to the unknowns, on (datum, unknown)."""
    typical_std: float
    """The standard deviation that the unknowns are expected to have, before the data are seen."""
    deviation_factor_range: tuple[float, float] = (0, np.inf)
    """The limits on the estimated standard deviation, as multiples of `typical_std`. The range
    (1, 1) fixes it."""
    has_anomalies: bool = False
    """Whether a few unknowns may be far larger than the others, as at a lens of gas."""


@dataclass(frozen=True)
class Posterior:
    """The solution of the linear problem data = sum of terms + errors, with its uncertainty."""

    whitened_matrix: sparse.csr_array
    """The matrices of all terms side by side, scaled so that every unknown and every data error
    has unit variance."""
    prior_std: FloatArray
    """The estimated prior standard deviation of each unknown."""
    term_sizes: list[int]
    """The number of unknowns in each term."""
    solution: FloatArray
    """The most likely value of each unknown, term after term."""

    @classmethod
    def solve(
        cls,
        terms: list[LinearTerm],
        data: FloatArray,
        relative_error: FloatArray,
        error_floor: FloatArray,
        variance_rows: NDArray,
    ) -> "Posterior":
        """Estimate the variance of each term from the data, and solve for the unknowns.

        The problem is solved several times. Each time, the data that the previous solution fitted
        badly get less weight, so that outliers have little effect.

        Parameters
        ----------
        terms
            The terms whose sum should explain the data.
        data
            One value for each equation.
        relative_error
            The standard deviation of each datum's error, apart from one common factor, which is
            estimated together with the variances of the terms.
        error_floor
            The standard deviation of a second, independent error of each datum, which is known.
        variance_rows
            The indices of the data from which the variances are estimated. They should be few,
            because a dense matrix of that size is inverted.
        """
        unit_covariances = [
            (term.matrix[variance_rows] @ term.matrix[variance_rows].T).toarray() for term in terms
        ]
        # There is one variance for each term. A last one is the squared factor on `relative_error`.
        typical_error_factor = tuning.MIN_EQUATION_ERROR / np.median(relative_error)
        typical_variances = np.r_[[term.typical_std for term in terms], typical_error_factor] ** 2
        factor_ranges = np.array([*(term.deviation_factor_range for term in terms), (0, np.inf)])
        variance_limits = typical_variances * factor_ranges.T**2
        variances = np.clip(tuning.INITIAL_VARIANCE_FACTOR * typical_variances, *variance_limits)

        full_matrix = sparse.hstack([term.matrix for term in terms], "csr")
        term_sizes = [term.matrix.shape[1] for term in terms]
        # The error variance of each datum is multiplied by this factor, which grows for outliers.
        outlier_factor = np.ones(len(data))
        # Likewise for the prior variance of each unknown, whose factor grows for anomalies.
        anomaly_factor = np.ones(sum(term_sizes))
        may_be_anomaly = np.repeat([term.has_anomalies for term in terms], term_sizes)
        for _ in range(tuning.REWEIGHTING_ROUNDS):
            error_covariance = np.diag((outlier_factor * relative_error**2)[variance_rows])
            variances = _estimate_variances(
                data[variance_rows],
                unit_covariances=[*unit_covariances, error_covariance],
                fixed_covariance=np.diag((outlier_factor * error_floor**2)[variance_rows]),
                variances=variances,
                typical_variances=typical_variances,
                variance_limits=variance_limits,
            )
            error_std = np.sqrt(variances[-1] * relative_error**2 + error_floor**2)
            data_weight = 1 / (error_std * np.sqrt(outlier_factor))
            term_std = np.repeat(variances[:-1] ** 0.5, term_sizes)
            prior_std = term_std * np.sqrt(anomaly_factor)
            whitened = sparse.diags_array(data_weight) @ full_matrix @ sparse.diags_array(prior_std)
            solution = prior_std * _solve_damped_least_squares(
                whitened, data_weight * data, tolerance=tuning.SOLUTION_TOLERANCE
            )
            residual = full_matrix @ solution - data
            outlier_factor = 1 + (residual / (tuning.OUTLIER_THRESHOLD * error_std)) ** 2
            anomaly_size = solution / (tuning.ANOMALY_THRESHOLD * term_std + 1e-30)
            anomaly_factor = np.hypot(1, may_be_anomaly * anomaly_size)

        # This reweighting treats the errors as following Student's t distribution. Such data carry
        # less information than Gaussian data, by the following fraction.
        degrees_of_freedom = tuning.OUTLIER_THRESHOLD**2
        information_fraction = (degrees_of_freedom + 1) / (degrees_of_freedom + 3)
        return cls(whitened * np.sqrt(information_fraction), prior_std, term_sizes, solution)

    @property
    def mean_by_term(self) -> list[FloatArray]:
        """The most likely values of the unknowns, as one array for each term."""
        return np.split(self.solution, np.cumsum(self.term_sizes)[:-1])

    def draw_error(self, random: np.random.Generator) -> list[FloatArray]:
        """Draw one random sample of the solution's error, as one array for each term.

        True unknowns are drawn from the prior, noisy data are modelled from them, and those data
        are inverted. The error is the truth minus the result. The scatter of many such samples
        measures the uncertainty of the real solution.
        """
        data_count, unknown_count = self.whitened_matrix.shape
        noise = random.standard_normal(data_count)
        truth = random.standard_normal(unknown_count)
        synthetic_data = self.whitened_matrix @ truth + noise
        recovered = _solve_damped_least_squares(
            self.whitened_matrix, synthetic_data, tolerance=tuning.ERROR_DRAW_TOLERANCE
        )
        return np.split(self.prior_std * (truth - recovered), np.cumsum(self.term_sizes)[:-1])


def _estimate_variances(
    data: FloatArray,
    *,
    unit_covariances: list[FloatArray],
    fixed_covariance: FloatArray,
    variances: FloatArray,
    typical_variances: FloatArray,
    variance_limits: FloatArray,
) -> FloatArray:
    """Return improved variances for the terms of a linear model, by MacKay's fixed-point updates.

    The covariance of the `data` is modelled as `fixed_covariance` plus the sum of each variance
    times its matrix in `unit_covariances`. Starting from `variances`, each update moves towards
    the values that make the data most likely. A variance that the data say little about stays near
    its value in `typical_variances`. `variance_limits` is on (lower or upper, variance).
    """
    for _ in range(tuning.VARIANCE_ROUNDS):
        inverse_covariance = linalg.inv(
            sum(map(np.multiply, variances, unit_covariances)) + fixed_covariance
        )
        weighted_data = inverse_covariance @ data
        # For each term: the sum of its squared unknowns, and how many of them the data resolve.
        sum_of_squares = variances**2 * [
            weighted_data @ covariance @ weighted_data for covariance in unit_covariances
        ]
        resolved_count = variances * [
            np.vdot(inverse_covariance, covariance) for covariance in unit_covariances
        ]
        estimate = (sum_of_squares + tuning.PRIOR_WEIGHT * typical_variances) / (
            resolved_count + tuning.PRIOR_WEIGHT
        )
        variances = np.clip(estimate, *variance_limits)
    return variances


def _solve_damped_least_squares(
    matrix: sparse.csr_array, data: FloatArray, *, tolerance: float
) -> FloatArray:
    """Return the x that minimises |matrix x - data|² + |x|², by LSQR to a relative `tolerance`."""
    return lsqr(
        matrix, data, damp=1, atol=tolerance, btol=tolerance, iter_lim=tuning.MAX_LSQR_ITERATIONS
    )[0]
