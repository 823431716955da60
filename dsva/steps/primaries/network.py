"""A small convolutional network that picks the primaries in velocity spectra.

For each time gate, the network gives the probability that the stacking velocity of the primaries
lies in each velocity bin. It is a U-net of four levels (Ronneberger, Fischer and Brox, 2015).

The two coarsest levels also see the greatest value at any faster velocity, at any slower velocity
and at any earlier time. In the same way, a processor looks for the fast edge of a spectrum, and for
the primary that could have made a multiple.

`benchmarks/trial/fit.py` fits the weights on random earth models, through the same `forward`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, softmax

from dsva.array_types import Float32Array, FloatArray

WIDTHS = (24, 32, 48, 64)
"""The number of features at each level, from the finest to the coarsest. They must match the
fitted weights."""
GATE_MULTIPLE = 2 ** (len(WIDTHS) - 1)
"""The number of time gates is padded to a multiple of this, as each coarser level halves it."""
PROVENANCE_KEY = "record"
"""The name of the entry in `weights.npz` that records how the weights were fitted."""


class NetworkLayers(Protocol):
    """The kinds of layer in the network, so that NumPy can run it and PyTorch can fit it.

    Arrays are on (batch, time gate, velocity bin, feature). The weights of a convolution are on
    (output feature, input feature, gate, bin).
    """

    def convolve(self, features: Any, name: str, size: tuple[int, int], width: int) -> Any:
        """Apply the convolution called `name`, which has `width` output features.

        `size` is the kernel's (gates, bins). A 3 x 3 kernel keeps the numbers of gates and bins.
        Any other kernel moves in steps of its size, and so divides those numbers by its size.
        """

    def relu(self, features: Any) -> Any:
        """Replace negative values by zero."""

    def doubled(self, features: Any) -> Any:
        """Double the resolution, by repeating each time gate and each velocity bin."""

    def context(self, features: Any) -> Any:
        """Return four running maxima of the `features`, joined along the feature axis.

        The maxima are over slower velocities, over faster velocities, over earlier times at the
        same velocity, and over earlier times at any velocity.
        """


def forward(spectra: Any, layers: NetworkLayers) -> tuple[Any, Any]:
    """Run the U-net that picks primaries, on `spectra` of (batch, time gate, velocity bin, input).

    `layers` supplies the operations and their weights. The strings below name the stored weights.

    Returns
    -------
    velocity_logits
        The log probability, up to a constant, that the primaries lie in each velocity bin. It is on
        (batch, gate, bin).
    flag_logits
        The log odds that a gate is at sea, is above the first reflection, and holds primaries. They
        are on (batch, gate, pair of bins, flag), and the caller averages them over the pairs.
    """

    def add_local_block(features: Any, name: str) -> Any:
        """Add a 3 x 3 convolution of the `features` to them, as in a residual network."""
        return features + layers.convolve(layers.relu(features), name, (3, 3), features.shape[-1])

    def add_distant_block(features: Any, name: str) -> Any:
        """Add to the `features` a summary of all slower, faster and earlier points."""
        reduced = layers.convolve(layers.relu(features), f"{name} in", (1, 1), 16)
        maxima = layers.context(reduced)
        return features + layers.convolve(maxima, f"{name} out", (1, 1), features.shape[-1])

    # The first layer joins the velocity bins in pairs.
    features = layers.relu(layers.convolve(spectra, "first", (1, 2), 48))
    features = layers.convolve(features, "second", (1, 1), WIDTHS[0])

    # On the way down, each level halves the numbers of gates and bins.
    levels = [add_local_block(features, "down 0")]
    for level, width in enumerate(WIDTHS[1:], start=1):
        features = layers.convolve(levels[-1], f"halve {level}", (2, 2), width)
        features = add_local_block(features, f"down {level}")
        if level > 1:
            features = add_distant_block(features, f"far {level}")
        levels.append(add_local_block(features, f"across {level}"))
    features = add_distant_block(levels.pop(), "far")
    features = add_local_block(features, "bottom")

    # On the way up, each level adds the features that it had on the way down.
    for level, finer_features in reversed(list(enumerate(levels))):
        features = layers.convolve(features, f"double {level}", (1, 1), finer_features.shape[-1])
        features = finer_features + layers.doubled(features)
        features = add_local_block(features, f"up {level}")
        if level == 2:
            features = add_distant_block(features, "far up")
            features = add_local_block(features, "again")

    # Each pair of bins has five outputs: one for each of its two bins, and the three flags.
    features = layers.relu(layers.convolve(features, "next to last", (1, 1), 32))
    outputs = layers.convolve(features, "last", (1, 1), 5)
    velocity_logits = outputs[..., :2].reshape(*outputs.shape[:2], -1)
    return velocity_logits, outputs[..., 2:]


@dataclass(frozen=True)
class NumPyLayers:
    """The layers of the network in NumPy, on arrays of (batch, gate, velocity bin, feature)."""

    weights: Mapping[str, Float32Array]
    """The fitted kernel of each convolution under its name, and its bias under "<name> bias"."""

    def convolve(
        self, features: Float32Array, name: str, size: tuple[int, int], width: int
    ) -> Float32Array:
        """Apply the convolution called `name`, which has `width` output features.

        `features` are on (batch, gate, bin, feature), and `size` is the kernel's (gates, bins). A
        3 x 3 kernel keeps the numbers of gates and bins, by padding with zeros. Any other kernel
        moves in steps of its size, and so divides those numbers by its size.
        """
        kernel = self.weights[name]
        batch, gate_count, bin_count, feature_count = features.shape
        if size == (3, 3):
            # Join the three bins of each window. A step of one gate is then a step of whole rows.
            padded = np.pad(features, [(0, 0), (1, 1), (1, 1), (0, 0)])
            windows = np.concatenate([padded[:, :, j : j + bin_count] for j in range(3)], axis=-1)
            rows = windows.reshape(batch, -1, 3 * feature_count)
            matrices = kernel.transpose(2, 3, 1, 0).reshape(3, -1, width)
            output = rows[:, : gate_count * bin_count] @ matrices[0]
            for i in (1, 2):
                output += rows[:, i * bin_count : (i + gate_count) * bin_count] @ matrices[i]
        else:
            gate_count //= size[0]
            bin_count //= size[1]
            windows = features.reshape(batch, gate_count, size[0], bin_count, -1).swapaxes(2, 3)
            matrix = kernel.transpose(2, 3, 1, 0).reshape(-1, width)
            output = windows.reshape(-1, len(matrix)) @ matrix
        output += self.weights[f"{name} bias"]
        return output.reshape(batch, gate_count, bin_count, width)

    def relu(self, features: Float32Array) -> Float32Array:
        """Replace negative values by zero."""
        return np.maximum(features, 0)

    def doubled(self, features: Float32Array) -> Float32Array:
        """Double the resolution, by repeating each time gate and each velocity bin."""
        return features.repeat(2, axis=1).repeat(2, axis=2)

    def context(self, features: Float32Array) -> Float32Array:
        """Return four running maxima of the `features`, joined along the feature axis.

        `features` are on (batch, time gate, velocity bin, feature). The maxima are over slower
        velocities, over faster velocities, over earlier times at the same velocity, and over
        earlier times at any velocity. Each includes the point itself.
        """
        slower = np.maximum.accumulate(features, axis=2)
        faster = np.maximum.accumulate(features[:, :, ::-1], axis=2)[:, :, ::-1]
        earlier = np.maximum.accumulate(features, axis=1)
        earlier_anywhere = np.broadcast_to(earlier.max(axis=2, keepdims=True), features.shape)
        return np.concatenate([slower, faster, earlier, earlier_anywhere], axis=-1)


@cache
def _load_weights() -> dict[str, Float32Array]:
    """Read the network's fitted weights from the package, once in each process."""
    with files(__package__).joinpath("weights.npz").open("rb") as file:
        entries = np.load(file)
        return {name: entries[name].astype("f4") for name in entries if name != PROVENANCE_KEY}


def predict_primaries(channels: Float32Array) -> tuple[FloatArray, FloatArray]:
    """Run the fitted network on velocity spectra, to find the stacking velocity of the primaries.

    `channels` holds the network's inputs, on (time gate, velocity bin, channel).

    Returns
    -------
    probability
        The probability that the primaries lie in each bin, on (gate, bin). Each gate sums to 1.
    flags
        The probabilities that a gate is at sea, is above the first reflection, and holds primaries,
        on (gate, flag).
    """
    gate_count = len(channels)
    # A gate is a short time window. The network halves their number several times, so pad that
    # number to a multiple that allows this.
    padded = np.pad(channels, [(0, -gate_count % GATE_MULTIPLE), (0, 0), (0, 0)])
    outputs = forward(padded[None], NumPyLayers(_load_weights()))
    velocity_logits, flag_logits = (output[0, :gate_count].astype(float) for output in outputs)
    probability = softmax(velocity_logits, axis=1)
    # Each pair of bins has a set of flags. Average them, weighted by the probability of the pair.
    pair_probability = probability.reshape(gate_count, -1, 2).sum(axis=2, keepdims=True)
    return probability, expit((pair_probability * flag_logits).sum(axis=1))
