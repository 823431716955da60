"""Store traces as 16-bit integers, so that a worker can keep twice as many of them in memory.

Each trace has a separate scale factor, so amplitudes down to 90 dB below the trace's peak are kept.
Traces that do not stay in memory are rounded in the same way. The result of a run therefore does
not depend on how much memory the workers have.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import Float32Array
from dsva.cluster import packing_kernel
from dsva.survey.gathers import Gathers

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")

_MARK = "takes_packed_traces"
"""The name of the attribute that marks a function as able to work on 16-bit traces."""


@dataclass(frozen=True)
class PackedTraces:
    """Traces in 16 bits. An amplitude is the integer sample times the scale of its trace."""

    samples: NDArray[np.int16]
    """The integer samples, on (trace, time)."""
    scale: Float32Array
    """The amplitude of one integer step, for each trace."""

    @classmethod
    def from_floats(cls, traces: Float32Array) -> "PackedTraces":
        """Round float32 traces on (trace, time) to 16-bit integers, with a scale for each trace."""
        packed = cls(np.empty(traces.shape, np.int16), np.empty(len(traces), np.float32))
        packing_kernel.pack(np.ascontiguousarray(traces), packed.samples, packed.scale)
        return packed

    def __len__(self) -> int:
        """Return the number of traces."""
        return len(self.scale)

    def __getitem__(self, rows: NDArray) -> "PackedTraces":
        """Return the traces that a mask or an array of indices selects."""
        return PackedTraces(self.samples[rows], self.scale[rows])

    def unpack(self) -> Float32Array:
        """Return the amplitudes as float32, on (trace, time)."""
        traces = np.empty(self.samples.shape, np.float32)
        packing_kernel.unpack(self.samples, self.scale, traces)
        return traces


def as_packed(traces: Float32Array | PackedTraces) -> PackedTraces:
    """Return traces in 16 bits, whether or not they are packed already."""
    return traces if isinstance(traces, PackedTraces) else PackedTraces.from_floats(traces)


def takes_packed_traces(function: _Function) -> _Function:
    """Mark a function of a chunk of gathers as able to work on `PackedTraces`.

    The traces are then not unpacked for it, which would take as long as a simple computation. The
    function may select some traces, and must call `unpacked` before it reads any amplitudes.
    """
    vars(function)[_MARK] = True
    return function


def unpacked(value: _Value) -> _Value:
    """Convert traces that are cached as 16-bit integers back to float32 amplitudes.

    `value` is a set of gathers, or a dataclass that holds gathers. It is not modified.
    """
    return TracePacker().unpack(value)


class TracePacker:
    """Converts the traces of gathers from float32 to 16-bit integers, and back.

    The packer remembers the traces that it unpacked last. If an operation returns these traces
    unchanged, its input and its output then share one packed array.
    """

    def __init__(self) -> None:
        self._last_unpacked: Any = None
        self._last_packed: PackedTraces | None = None

    def pack(self, value: Any) -> Any:
        """Return the `value` with the traces of all its gathers stored as 16-bit integers.

        The value may be `Gathers`, or a dataclass that contains some. It is not modified.
        """
        return _convert_traces(value, self._pack_traces)

    def unpack(self, value: Any) -> Any:
        """Return the `value` with the 16-bit traces of all its gathers converted back to float32.

        The value is not modified.
        """
        return _convert_traces(value, self._unpack_traces)

    def unpack_for(self, function: Callable[..., Any], value: Any) -> Any:
        """Return the `value` with float32 traces, unless the `function` takes packed traces."""
        return value if hasattr(function, _MARK) else self.unpack(value)

    def _pack_traces(self, traces: Float32Array) -> PackedTraces:
        """Round float32 traces on (trace, time) to 16-bit integers, with a scale for each trace.

        If this very array was the last one to be unpacked, its existing packed form is returned.
        """
        if self._last_packed is not None and traces is self._last_unpacked:
            return self._last_packed
        return as_packed(traces)

    def _unpack_traces(self, packed: PackedTraces | Float32Array) -> Float32Array:
        """Convert 16-bit traces back to float32 amplitudes on (trace, time).

        If the previous call was for the same packed traces, its result is returned again.
        """
        if not isinstance(packed, PackedTraces):
            return packed
        if packed is not self._last_packed:
            self._last_unpacked = packed.unpack()
            self._last_packed = packed
        return self._last_unpacked


def _convert_traces(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Return the `value` with `convert` applied to the traces of every `Gathers` inside it.

    The function searches dataclasses to any depth, but does not search lists or tuples. It makes a
    shallow copy of each object that leads to gathers, and returns every other object unchanged.
    """
    changed_fields = {}
    if isinstance(value, Gathers):
        changed_fields["traces"] = convert(value.traces)
    elif is_dataclass(value):
        for name, old_field in vars(value).items():
            new_field = _convert_traces(old_field, convert)
            if new_field is not old_field:
                changed_fields[name] = new_field
    if not changed_fields:
        return value
    converted = copy(value)
    vars(converted).update(changed_fields)  # Unlike assignment, this works on a frozen dataclass.
    return converted
