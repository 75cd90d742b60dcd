"""Calibration that a trace must supply itself: phase and amplitude at resonance, and a check on Q."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.tracking import _layout as at
from akfcore.tracking._learn import learn_noise
from akfcore.tracking._model import Model, known_noise, lockin_model
from akfcore.tracking._samples import Intake
from akfcore.tracking._tracker import DEFAULT_DETECTOR
from akfcore.tracking._trial import MAX_SAMPLES, Trial, usable

_FREE_Q_UNCERTAINTY = 0.2
_THRESHOLD = 40.0


def calibrate_from_start(
    block: Block, modes: Sequence[Mode], sample_rate_hz: float, *, phase: bool = True, amplitude: bool = True
) -> tuple[Mode, ...]:
    """Set the phase and amplitude at resonance, taking the resonance to be at f0 as the trace starts.

    A rough calibration lets the tracker find the drift and the first jump. What precedes that gives the rest.
    """
    amplitude = amplitude and block.kind == "iq"
    responses = [math.ceil((mode.tau_s + mode.order * mode.tc_s) * sample_rate_hz) + 4 for mode in modes]
    block = block[: min(max(2**15, 200 * max(responses)), MAX_SAMPLES)]

    def scaled(mode: Mode, level: complex) -> Mode:
        if not abs(level) > 0:
            raise InputError(
                "The trace starts with no signal: give the phase and the amplitude at resonance."
            )
        degrees = mode.phase0_deg + phase * mode.phase_sign * math.degrees(cmath.phase(level))
        return mode.replace(
            phase0_deg=(degrees + 180) % 360 - 180, amplitude_v=mode.amplitude_v * abs(level) ** amplitude
        )

    rough = []
    for mode, response, (z, drive_hz) in zip(
        modes, responses, usable(block, modes, "calibrate on"), strict=True
    ):
        peak = z * (1 - 2j * (mode.f0_hz - drive_hz) / mode.linewidth_hz)
        first = _mean(peak[:response])
        # The resonator may still be ringing up.
        rung_up = max(abs(first), float(np.median(np.abs(peak[: 10 * response]))))
        rough.append(scaled(mode, cmath.rect(rung_up, cmath.phase(first))))

    noisy = learn_noise(block, rough, sample_rate_hz)
    # A rough amplitude must not make events of the drive's moves.
    models = _models([mode.replace(q_uncertainty=0.05) for mode in noisy], block, sample_rate_hz, None)
    trial = Trial.run(noisy, models, block, DEFAULT_DETECTOR, _THRESHOLD)
    elapsed_s = block.time_s - block.time_s[0]
    steady_s = trial.events[0].time_s - block.time_s[0] if trial.events else elapsed_s[-1]
    drifts_hz_per_s = trial.core.bank.belief(at.DRIFT)[0] * trial.core.bank.unit_hz * sample_rate_hz
    samples = Intake(rough, block.kind).convert(block)
    result = []
    for index, (mode, model) in enumerate(zip(rough, models, strict=True)):
        valid = samples.quality[index] == at.GOOD
        density_hz2_s = model.white_density * (mode.linewidth_hz / 2) ** 2 / sample_rate_hz
        # Averaging for longer than wander allows would move away from the start.
        span_s = min(0.95 * steady_s, math.sqrt(3 * density_hz2_s / (known_noise(noisy[index])[2] + 1e-300)))
        count = max(np.count_nonzero(valid & (elapsed_s < span_s)), 8)
        detuning_hz = mode.f0_hz + drifts_hz_per_s[index] * elapsed_s - samples.drive_hz[index]
        peak = (
            (samples.real[index] + 1j * samples.imag[index]) * (1 - 2j * detuning_hz / mode.linewidth_hz)
        )[valid]
        # Wander leaves the amplitude alone, so it is taken from the whole steady stretch, less any ring-up.
        steady = peak[: max(np.count_nonzero(valid & (elapsed_s < 0.95 * steady_s)), 8)]
        steady = steady[min(8 * responses[index], steady.size // 2) :]
        mode = scaled(mode, cmath.rect(abs(_mean(steady)), cmath.phase(_mean(peak[:count]))))
        # An error in the amplitude scales every detuning, just as one in Q does.
        error = math.hypot(mode.q_uncertainty, amplitude * math.sqrt(model.white_density / steady.size))
        result.append(mode.replace(q_uncertainty=min(error, 0.5)))
    return tuple(result)


def check_q(
    block: Block, modes: Sequence[Mode], sample_rate_hz: float, detector: Detector = DEFAULT_DETECTOR
) -> tuple[tuple[Mode, ...], tuple[str, ...]]:
    """Correct each Q that the response to moves of the drive contradicts. Returns the modes, and notes."""
    block = block[:MAX_SAMPLES]
    if detector.model == "paper" or not np.any(np.abs(np.diff(block.drive_hz)) > 0):
        return tuple(modes), ()
    free = [mode.replace(q_uncertainty=_FREE_Q_UNCERTAINTY) for mode in modes]
    models = _models(free, block, sample_rate_hz, detector.event_decay_s)
    errors, variances = Trial.run(free, models, block, detector, _THRESHOLD).core.bank.belief(at.Q_ERROR)
    result, notes = list(modes), []
    for index, (mode, error, variance) in enumerate(zip(modes, errors, variances, strict=True)):
        if error**2 > 25 * (abs(variance) + mode.q_uncertainty**2) and 0.003 < abs(error) < 0.9:
            result[index] = mode.replace(q=mode.q * (1 - error), q_uncertainty=abs(error) / 5)
            notes.append(
                f"The response to moves of the drive gives mode {index + 1} a Q of {result[index].q:.4g}, "
                f"not {mode.q:.4g}, so that was used. Check Q and the amplitude with a sweep."
            )
    return tuple(result), tuple(notes)


def _mean(values: NDArray[np.complex128]) -> complex:
    """Without spikes."""
    distances = np.abs(values - complex(np.median(values.real), np.median(values.imag)))
    return complex(values[distances <= 8 * np.median(distances)].mean())


def _models(modes: Sequence[Mode], block: Block, sample_rate_hz: float, decay_s: float | None) -> list[Model]:
    return [lockin_model(mode, 1 / sample_rate_hz, block.kind, decay_s) for mode in modes]
