"""The network's inputs are still computed as they were when its weights were fitted."""

import numpy as np

from benchmarks.trial import provenance
from benchmarks.trial.examples import MIX
from dsva.coherence import radon
from dsva.steps.primaries import channels

TOLERANCE = 0.05
"""In units of the stored examples, whose channels span about 100."""


def test_the_inputs_have_not_changed_since_the_fit():
    """If this fails, run the command in `provenance.recorded()`."""
    recorded = provenance.recorded()
    assert recorded["mix"] == {name: count for name, (_, count) in MIX.items()}
    found = provenance.input_signature()
    np.testing.assert_allclose(found, recorded["input_signature"], atol=TOLERANCE)


def test_stacking_in_squared_time_hardly_changes_the_inputs():
    found = provenance.input_signature(stack=radon.stack_hyperbolae)
    np.testing.assert_allclose(found, provenance.recorded()["input_signature"], atol=0.3)


def test_a_small_change_of_the_inputs_is_noticed(monkeypatch):
    monkeypatch.setattr(channels, "_BAND_CENTRES", (0.62, 1.0, 1.55))
    change = provenance.input_signature() - provenance.recorded()["input_signature"]
    assert np.abs(change).max() > TOLERANCE
