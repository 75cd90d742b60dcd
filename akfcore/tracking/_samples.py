"""The one way into the kernels: samples normalised, with no NaN, and marked where they cannot be used."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block, Kind
from akfcore.tracking import _layout as at
from akfcore.tracking._jit import compiled, inlined

Array = NDArray[np.float64]


class Samples(NamedTuple):
    """`signal` is z, or its phase factor where there is no amplitude, or a log's offset from `drive_hz`."""

    time_s: Array
    signal: NDArray[np.complex128]
    drive_hz: Array
    quality: NDArray[np.uint8]

    @classmethod
    def zeros(cls, modes: int, length: int) -> "Samples":
        shape = (modes, length)
        return cls(
            np.zeros(length), np.zeros(shape, np.complex128), np.zeros(shape), np.zeros(shape, np.uint8)
        )


class Intake:
    """Writes blocks into `Samples`. For a log, only the number of `modes` matters."""

    def __init__(self, modes: Sequence[Any], kind: Kind) -> None:
        self._is_log, has_amplitude, count = kind == "frequency", kind == "iq", len(modes)
        # For each mode: z = (signal − offset) × gain, the phase sign, and the latest valid drive.
        self._offsets, self._gains = np.zeros(count, np.complex128), np.ones(count, np.complex128)
        self._signs, self._nominal_hz = np.ones(count), np.full(count, np.nan)
        for index, mode in enumerate(() if self._is_log else modes):
            self._offsets[index] = mode.background_v if has_amplitude else 0
            self._gains[index] = (1 if has_amplitude else mode.amplitude_v) / mode.peak_v
            self._signs[index], self._nominal_hz[index] = mode.phase_sign, mode.f0_hz
        self._drive_hz = self._nominal_hz.copy()

    def write(self, block: Block, part: slice, into: Samples, first: int) -> None:
        """Put part of a block at `first`, wrapping round."""
        _write(
            _plain(block.time_s[part], float),
            _plain(block.signal[:, part], complex),
            _plain(block.drive_hz[:, part], float),
            _plain(block.overload[:, part], bool),
            self._is_log,
            self._offsets,
            self._gains,
            self._signs,
            self._nominal_hz,
            self._drive_hz,
            *into,
            first,
        )

    def convert(self, block: Block) -> Samples:
        samples = Samples.zeros(block.modes, len(block))
        self.write(block, slice(None), samples, 0)
        return samples


def _plain(array: NDArray[Any], kind: type) -> NDArray[Any]:
    """In one memory layout, so that one compiled version serves."""
    flags = array.flags
    return (
        array
        if flags.c_contiguous and flags.writeable and array.dtype == kind
        else np.array(array, kind, order="C")
    )


@compiled()
def _write(
    times_in: Array,
    signal_in: NDArray[np.complex128],
    drive_in: Array,
    overload: NDArray[np.bool_],
    is_log: bool,
    offsets: NDArray[np.complex128],
    gains: NDArray[np.complex128],
    signs: Array,
    nominal_hz: Array,
    last_hz: Array,
    time_s: Array,
    signal: NDArray[np.complex128],
    drive_hz: Array,
    quality: NDArray[np.uint8],
    first: int,
) -> None:
    start = first % max(len(time_s), 1)
    head = min(len(times_in), len(time_s) - start)
    # The part before the ring's end, then the rest.
    for source, target in (
        (slice(0, head), slice(start, start + head)),
        (slice(head, len(times_in)), slice(0, len(times_in) - head)),
    ):
        times_from, times = times_in[source], time_s[target]
        for k in range(len(times)):
            times[k] = times_from[k]
        for mode in range(len(signal)):
            last_hz[mode] = _write_mode(
                signal_in[mode][source],
                drive_in[mode][source],
                overload[mode][source],
                is_log,
                offsets[mode],
                gains[mode],
                signs[mode],
                nominal_hz[mode],
                last_hz[mode],
                signal[mode][target],
                drive_hz[mode][target],
                quality[mode][target],
            )


@inlined
def _write_mode(
    signal_in: NDArray[np.complex128],
    drive_in: Array,
    overload: NDArray[np.bool_],
    is_log: bool,
    offset: complex,
    gain: complex,
    sign: float,
    nominal_hz: float,
    drive: float,
    signal: NDArray[np.complex128],
    drive_hz: Array,
    quality: NDArray[np.uint8],
) -> float:
    """Returns the latest valid drive."""
    for k in range(len(signal)):
        z = (signal_in[k] - offset) * gain
        power = z.real**2 + z.imag**2
        good = power < 1e60 and not overload[k]
        if is_log:
            # Offsets from the first reading keep their precision.
            drive = z.real if good and math.isnan(drive) else drive
            z -= drive
        elif abs(drive_in[k]) < math.inf:
            # A block with no drive was taken at the nominal resonance.
            drive = drive_in[k] or nominal_hz
            good = good and power > 1e-24
        else:
            good = False
        drive_hz[k] = 0.0 if math.isnan(drive) else drive
        signal[k] = complex(z.real, sign * z.imag) if good else 0j
        quality[k] = at.GOOD if good else at.MISSING
    return drive
