"""Calibration that a trace must supply itself: phase and amplitude at resonance, and a check on Q."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.tracking import _layout as at
from akfcore.tracking._lockin import DRIVE_MOVE
from akfcore.tracking._model import lockin_model
from akfcore.tracking._tracker import DEFAULT_DETECTOR
from akfcore.tracking._trial import MAX_SAMPLES, Trial, usable

_FREE_Q_UNCERTAINTY = 0.2


def calibrate_from_start(
    block: Block, modes: Sequence[Mode], sample_rate_hz: float, *, phase: bool = True, amplitude: bool = True
) -> tuple[Mode, ...]:
    """Set the phase and amplitude at resonance, taking the resonance to be at f0 as the trace starts."""
    valid = usable(block[:MAX_SAMPLES], modes, "take the phase and amplitude from")
    result = []
    for mode, (z, drive_hz) in zip(modes, valid, strict=True):
        # Undo the response to the drive's known distance from f0.
        peak = z * (1 - 2j * (mode.f0_hz - drive_hz) / mode.linewidth_hz)
        response = math.ceil((mode.tau_s + mode.order * mode.tc_s) * sample_rate_hz)
        level, error = _steady_start(peak, response)
        if not abs(level) > 0:
            raise InputError(
                "The trace starts with no signal: give the phase and the amplitude at resonance."
            )
        changes = {}
        if phase:
            degrees = mode.phase0_deg + mode.phase_sign * math.degrees(np.angle(level))
            changes["phase0_deg"] = (degrees + 180) % 360 - 180
        if amplitude and block.kind == "iq":
            changes["amplitude_v"] = mode.amplitude_v * abs(level)
            # An error in the amplitude scales every detuning, just as one in Q does.
            changes["q_uncertainty"] = min(math.hypot(mode.q_uncertainty, error / abs(level)), 0.5)
        result.append(mode.replace(**changes))
    return tuple(result)


def _steady_start(values: NDArray[np.complex128], response: int) -> tuple[complex, float]:
    """The value at the start, and its standard error, from the longest start that has no jump."""
    length = min(max(2 * response, 16), values.size // 8)
    means = values[: values.size // length * length].reshape(-1, length).mean(axis=1)
    # The noise of one mean, from neighbours. The median ignores the jumps.
    noise = 1.2 * float(np.median(np.abs(np.angle(means[1:] * means[:-1].conj())))) * abs(means[0])

    def line(count: int) -> tuple[complex, complex, float]:
        """Start, slope and the start's error. A slope is fitted only where it is plain."""
        x = np.arange(count) + 0.5
        slope, start = np.polyfit(x, means[:count], 1) if count > 8 else (0, 0)
        if abs(slope) * count**1.5 > 15 * noise:
            return start, slope, 2 * noise / math.sqrt(count)
        return means[:count].mean(), 0, noise / math.sqrt(count)

    count = 1
    while (longer := math.ceil(1.3 * count)) <= min(means.size, 3000):
        start, slope, _ = line(longer)
        residual = means[:longer] - start - slope * (np.arange(longer) + 0.5)
        if np.abs(np.cumsum(residual)).max() > 2.5 * noise * math.sqrt(longer):
            break
        count = longer
    # One step behind, since the last stretch may hold the start of a jump.
    start, _, error = line(max(int(count / 1.3), 1))
    return complex(start), error


def check_q(
    block: Block, modes: Sequence[Mode], sample_rate_hz: float, detector: Detector = DEFAULT_DETECTOR
) -> tuple[tuple[Mode, ...], tuple[str, ...]]:
    """Correct each Q that the response to jumps and drive moves contradicts. Returns the modes, and notes."""
    if detector.model == "paper":
        return tuple(modes), ()
    block = block[:MAX_SAMPLES]
    free = [mode.replace(q_uncertainty=_FREE_Q_UNCERTAINTY) for mode in modes]
    models = [lockin_model(mode, 1 / sample_rate_hz, block.kind, detector.event_decay_s) for mode in free]
    errors, variances = Trial.run(free, models, block, detector, 50.0).core.bank.belief(at.Q_ERROR)
    result, notes = list(modes), []
    for index, (mode, error, variance) in enumerate(zip(modes, errors, variances, strict=True)):
        drive_hz = block.drive_hz[index]
        smallest = (
            0.003 if np.ptp(drive_hz[np.isfinite(drive_hz)]) > DRIVE_MOVE * mode.linewidth_hz / 2 else 0.03
        )
        if error**2 > 25 * (abs(variance) + mode.q_uncertainty**2) and smallest < abs(error) < 0.9:
            result[index] = mode.replace(q=mode.q / (1 + error), q_uncertainty=abs(error) / 5)
            notes.append(
                f"The response to jumps and drive moves gives mode {index + 1} a Q of {result[index].q:.4g}, "
                f"not {mode.q:.4g}, so that was used. Check Q and the amplitude with a sweep."
            )
    return tuple(result), tuple(notes)
