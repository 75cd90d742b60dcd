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
from akfcore.tracking._model import lockin_model
from akfcore.tracking._tracker import DEFAULT_DETECTOR
from akfcore.tracking._trial import MAX_SAMPLES, Trial, usable

_FREE_Q_UNCERTAINTY = 0.2


def calibrate_from_start(
    block: Block, modes: Sequence[Mode], sample_rate_hz: float, *, phase: bool = True, amplitude: bool = True
) -> tuple[Mode, ...]:
    """Set the phase and the amplitude at resonance, taking the resonance to be at f0 when the trace starts."""
    valid = usable(block[:MAX_SAMPLES], modes, "take the phase and amplitude from")
    result = []
    for mode, (z, drive_hz) in zip(modes, valid, strict=True):
        # Undo the response to the drive's known distance from f0.
        peak = z * (1 - 2j * (mode.f0_hz - drive_hz) / mode.linewidth_hz)
        response = math.ceil((mode.tau_s + mode.order * mode.tc_s) * sample_rate_hz)
        level = _steady_start(peak, response)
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
        result.append(mode.replace(**changes))
    return tuple(result)


def _steady_start(values: NDArray[np.complex128], response: int) -> complex:
    """The first value of a line through the longest start of the trace that has no jump."""
    length = min(max(response, 16), values.size // 2)
    # The noise in a mean over one response time, from neighbours. The median ignores the jumps.
    means = values[: values.size // length * length].reshape(-1, length).mean(axis=1)
    noise = (
        1.2 * float(np.median(np.abs(np.diff(np.angle(means * means[0].conj()))))) * abs(means[0]) + 1e-300
    )
    count, best = 1, complex(means[0])
    while (longer := math.ceil(1.3 * count)) <= min(means.size, 3000):
        x = np.arange(longer) + 0.5
        slope, start = np.polyfit(x, means[:longer], 1) if longer > 8 else (0, means[:longer].mean())
        residual = means[:longer] - start - slope * x
        if np.abs(np.cumsum(residual)).max() > 3 * noise * math.sqrt(longer):
            break
        # One step behind, since the last stretch may hold the start of a jump.
        count = longer
        x = x[: max(int(longer / 1.3), 1)]
        slope, start = np.polyfit(x, means[: x.size], 1) if x.size > 8 else (0, means[: x.size].mean())
        drifts = abs(slope) * x.size > 15 * noise / math.sqrt(x.size)
        best = complex(start if drifts else means[: x.size].mean())
    return best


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
        if error**2 > 25 * (abs(variance) + mode.q_uncertainty**2) and 0.005 < abs(error) < 0.9:
            result[index] = mode.replace(q=mode.q / (1 + error), q_uncertainty=abs(error) / 5)
            notes.append(
                f"The response to jumps and drive moves gives mode {index + 1} a Q of {result[index].q:.4g}, "
                f"not {mode.q:.4g}, so that was used. Check Q and the amplitude with a sweep."
            )
    return tuple(result), tuple(notes)
