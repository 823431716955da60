"""Find and subtract water-layer multiples (peg-legs) in a panel of constant-velocity stacks.

Let w be the velocity of the water and L its two-way time. One more bounce in the water adds L to an
event's zero-offset time t, and adds L w² to v² t, where v is its RMS velocity. So a primary and all
its peg-legs share the invariant

    q = (v² - w²) t

Along a line of constant q, they repeat every L seconds with alternating sign.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from dsva.array_types import Float32Array, FloatArray, IndexArray
from dsva.steps.primaries.scan import HyperbolaScanner, average_in_gates
from dsva.velocity.water import WATER_VELOCITY

MIN_PEG_LEG_VELOCITY = 0.9 * WATER_VELOCITY
"""The lowest stacking velocity at which peg-legs are sought, in m/s. No peg-leg is slower than the
water, and the margin allows for cold or fresh water."""
_MAX_V_RMS = 4000.0
"""The last line of constant q has this RMS velocity at the end of the record, in m/s. Few marine
surveys are faster."""
_LINE_COUNT = 160
"""The number of lines of constant q. With far fewer, events could fall between two lines."""
_MIN_LAG_SAMPLES = 8
"""The shortest water period that is sought, in samples. Shorter lags lie within the wavelet."""
_MAX_LAG_FRACTION = 0.6
"""The longest water period that is sought, as a fraction of the record. In deeper water, no
multiple arrives before the record ends."""
_SIDE_LOBE_PENALTY = 0.7
"""A trough of the autocorrelation loses this fraction of the height of any peak next to it. The
wavelet and its bubble make troughs too, but those troughs lie next to greater peaks."""
_DAMPING = 1e-3
"""The damping of the matching filter, as a fraction of the predicted multiples' power. It keeps the
filter stable where its terms are nearly alike."""


def trials_along_invariant(
    trial_velocities: FloatArray, q: FloatArray, time: FloatArray
) -> IndexArray:
    """Return the index of the trial velocity that is nearest to each line of constant q.

    A primary and its water-layer peg-legs share q = (v² - v_water²) t.

    Parameters
    ----------
    trial_velocities
        Stacking velocities in m/s, ascending.
    q
        The invariant in m²/s, on (line, 1) or (line, time).
    time
        Zero-offset times in s. The result is on (line, time).
    """
    squared_velocity = WATER_VELOCITY**2 + q / np.maximum(time, 1e-6)
    # The boundary between two neighbouring trials is their geometric mean.
    squared_boundaries = trial_velocities[1:] * trial_velocities[:-1]
    return np.searchsorted(squared_boundaries, squared_velocity)


def peg_leg_invariant(v_rms: FloatArray, time: FloatArray) -> FloatArray:
    """Return q = (v_rms² - v_water²) t in m²/s, on (velocity, time), from m/s and s.

    A primary and all its water-layer peg-leg multiples have the same q.
    """
    return (v_rms[:, None] ** 2 - WATER_VELOCITY**2) * time


def invariant_values(record_end: float) -> FloatArray:
    """Return the values of q = (v² - v_water²) t along which peg-leg multiples are sought.

    The result is in m²/s, on (line, 1), for a record that ends at `record_end` s. The values lie
    closest together near zero, which is the q of the sea floor and its multiples. A few are
    negative, for water that is slower than usual.
    """
    max_q = peg_leg_invariant(np.array([_MAX_V_RMS]), np.array(record_end))
    # The cube crowds the values towards zero, and the start at -0.12 gives the negative ones.
    return max_q * np.linspace(-0.12, 1, _LINE_COUNT)[:, None] ** 3


def find_water_period(scanner: HyperbolaScanner, stacks: list[Float32Array]) -> tuple[int, float]:
    """Find the period of the water-layer multiples, from a trough of the autocorrelation.

    `stacks` has one panel of constant-velocity stacks, on (trial velocity, time), for each gather.
    The panels are read along the lines on which a primary and its peg-legs lie.

    Returns
    -------
    lag
        The lag in samples at which the events repeat best with reversed sign.
    correlation
        Minus the normalised autocorrelation at that lag, so that multiples make it positive.
    """
    time = scanner.axis.values
    sample_count = scanner.axis.size
    trials = trials_along_invariant(scanner.trial_velocities, invariant_values(time[-1]), time)
    flat_indices = trials * sample_count + np.arange(sample_count)
    # Padding to twice the length keeps the autocorrelation from wrapping around.
    power_spectrum = sum(
        (np.abs(fft.rfft(stack.take(flat_indices), 2 * sample_count)) ** 2).sum(axis=0)
        for stack in stacks
    )
    lag_count = max(int(_MAX_LAG_FRACTION * sample_count), _MIN_LAG_SAMPLES + 1)
    correlation = fft.irfft(power_spectrum)[:lag_count]
    # Fewer samples overlap at long lags, and the square root partly makes up for that.
    overlap_fraction = 1 - np.arange(len(correlation)) / sample_count
    correlation /= np.sqrt(overlap_fraction) * (correlation[0] + 1e-20)

    # A trough next to a high peak is probably a side lobe of the wavelet, so it counts less.
    nearby_peak = maximum_filter1d(correlation, _MIN_LAG_SAMPLES + 1).clip(0)
    penalised = correlation + _SIDE_LOBE_PENALTY * nearby_peak
    lag = _MIN_LAG_SAMPLES + int(penalised[_MIN_LAG_SAMPLES:].argmin())
    return lag, float(-correlation[lag])


def subtract_peg_legs(
    scanner: HyperbolaScanner, stack: Float32Array, lag: int
) -> tuple[Float32Array, Float32Array]:
    """Predict the water-layer peg-legs in a panel of constant-velocity stacks, and subtract them.

    `stack` is on (trial velocity, time), and `lag` is the water's two-way time in samples. Each
    sample is predicted from its parents, which are the events that would cause it by one or by two
    more bounces in the water. One least-squares filter serves the whole panel.

    Returns
    -------
    without_peg_legs
        The panel after the subtraction, on (trial velocity, time).
    correlation
        The correlation of the panel with its parents of one bounce, on (trial velocity, time gate).
        It is usually negative on a peg-leg, as the sea surface reverses the polarity.
    """
    first_trial = int(np.searchsorted(scanner.trial_velocities, MIN_PEG_LEG_VELOCITY))
    fast_stack = stack[first_trial:]
    sample_count = stack.shape[1]
    # A peg-leg and its parents share q = (v² - v_water²) t, which gives the parents' velocity. It
    # is computed once for each gate, which is a short time window.
    q = peg_leg_invariant(scanner.trial_velocities[first_trial:], scanner.gate_times)
    predictors = []
    for bounces in (1, 2):
        parent_times = scanner.gate_times - bounces * lag * scanner.axis.step
        trial_in_gates = trials_along_invariant(scanner.trial_velocities, q, parent_times)
        delayed = np.pad(stack, [(0, 0), (bounces * lag, 0)])[:, :sample_count]
        delayed_gates = delayed.reshape(len(stack), len(parent_times), -1)
        parent = delayed_gates[trial_in_gates, range(len(parent_times))].reshape(fast_stack.shape)
        # The time derivative lets the filter shift the parent by a fraction of a sample.
        predictors += [parent, np.gradient(parent, axis=1)]

    predictor_rows = np.reshape(predictors, (len(predictors), -1))
    normal_matrix = (predictor_rows @ predictor_rows.T).astype(float)
    normal_matrix += (_DAMPING * normal_matrix[0, 0] + 1e-20) * np.eye(len(predictor_rows))
    coefficients = np.linalg.solve(normal_matrix, predictor_rows @ fast_stack.ravel()).astype("f4")
    without_peg_legs = stack.copy()
    without_peg_legs[first_trial:] -= (coefficients @ predictor_rows).reshape(fast_stack.shape)

    first_parent = predictors[0]
    mean_power = average_in_gates(fast_stack**2 + first_parent**2) / 2
    correlation = np.zeros((len(stack), len(scanner.gate_times)), np.float32)
    # Noise has a power of about 1 here. Adding 2 keeps the correlation of mere noise small.
    correlation[first_trial:] = average_in_gates(fast_stack * first_parent) / (mean_power + 2)
    return without_peg_legs, correlation
