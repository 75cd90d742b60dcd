"""Learning a lock-in's noise from data that contain jumps.

The tracker whitens the data under a guess of the noise, with jumps, gaps and drive moves taken out. The
spectrum of its innovations is then the true spectrum over the guessed one, which gives the next guess.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.tracking import _layout as at
from akfcore.tracking._model import Model, known_noise, lockin_model, unit_noise_step
from akfcore.tracking._spectrum import (
    Array,
    Bands,
    fit_sparingly,
    state_space_spectrum,
    typical_spectrum,
)
from akfcore.tracking._tracker import DEFAULT_DETECTOR
from akfcore.tracking._trial import MAX_SAMPLES, Trial, least_wander, usable

# Low, so that small jumps are taken out too. A false event costs little here.
_THRESHOLD = 30.0
_KD_RANGE = (1e-3, 30.0)


def learn_noise(
    block: Block, modes: Sequence[Mode], sample_rate_hz: float, detector: Detector = DEFAULT_DETECTOR
) -> tuple[Mode, ...]:
    """The modes, with each of S_th, K_d and the wander that is None learnt from the first million samples."""
    if all(mode.noise_known for mode in modes):
        return tuple(modes)
    block = block[:MAX_SAMPLES]
    valid = usable(block, modes, "learn the noise")
    interval_s = 1 / sample_rate_hz
    fits = [_ModeFit(mode, interval_s) for mode in modes]
    bands = Bands(len(block))

    def models(guess: Sequence[Mode]) -> list[Model]:
        return [lockin_model(mode, interval_s, block.kind, detector.event_decay_s) for mode in guess]

    def run(guess: Sequence[Mode]) -> Trial:
        return Trial.run(guess, models(guess), block, detector, _THRESHOLD + 3 * len(modes))

    def improve(guess: Sequence[Mode], trial: Trial) -> list[Mode]:
        return [
            fit.improve(guess[index], model, trial.spectrum_ratio(index, bands), bands)
            for index, (fit, model) in enumerate(zip(fits, models(guess), strict=True))
        ]

    guess = [fit.first_guess(z) for fit, (z, _) in zip(fits, valid, strict=True)]
    for _ in range(2):
        guess = improve(guess, run(guess))
    guess = improve(
        *least_wander(
            lambda factor: [fit.with_wander(mode, factor) for fit, mode in zip(fits, guess, strict=True)], run
        )
    )
    return tuple(improve(guess, run(guess)))


class _ModeFit:
    """Fits those of one mode's noise levels that were not given."""

    def __init__(self, given: Mode, interval_s: float) -> None:
        self._given, self._interval_s = given, interval_s
        self._step = unit_noise_step(given, interval_s, None)[:, at.DETUNING :, at.DETUNING :]
        self._per_s_th = (2 * given.q) ** 2 / interval_s
        self._per_wander = interval_s / (given.linewidth_hz / 2) ** 2

    def first_guess(self, z: NDArray[np.complex128]) -> Mode:
        """On the high side, since too little noise would raise a flood of events."""
        # Sideways motion of z, relative to where it was: the phase step, but linear in the noise.
        direction = np.convolve(z, np.ones(16), "same")[1:]
        steps = (np.diff(z) * np.exp(-1j * np.angle(direction))).imag
        frequencies, measured, counts = typical_spectrum(steps)
        if not measured.min() > 0:
            raise InputError("The signal shows no noise to learn: state S_th, K_d and the wander.")
        mode = self._fit(frequencies, measured, counts, 0.0)
        s_th_per_hz, kd, wander_hz2_per_s = known_noise(mode)
        if self._given.s_th_per_hz is None:
            if self._given.kd is None:
                # Short segments may not reach down to the thermal peak.
                s_th_per_hz, kd = s_th_per_hz * max(kd, 1) ** 2, min(kd, 1)
            s_th_per_hz *= 2
        if self._given.wander_hz2_per_s is None:
            response_s = mode.tau_s * min(kd, 1) + mode.order * mode.tc_s + self._interval_s
            wander_hz2_per_s += s_th_per_hz * (1 + kd**2) * (mode.f0_hz / (30 * response_s)) ** 2
        return mode.replace(s_th_per_hz=s_th_per_hz, kd=kd, wander_hz2_per_s=wander_hz2_per_s)

    def improve(self, mode: Mode, model: Model, ratio: Array, bands: Bands) -> Mode:
        s_th_per_hz, kd, wander_hz2_per_s = known_noise(mode)
        amounts = np.array([s_th_per_hz, s_th_per_hz * kd**2, wander_hz2_per_s, mode.readout_noise**2])
        floor = model.floor_variance
        measured = ratio * (amounts @ self._shapes(bands.frequencies) + floor)
        # With the floor on both sides, bands that lie below it carry no weight.
        return self._fit(bands.frequencies, measured + floor, bands.counts, floor)

    def with_wander(self, mode: Mode, factor: float) -> Mode:
        if self._given.wander_hz2_per_s is not None:
            return mode
        return mode.replace(wander_hz2_per_s=factor * known_noise(mode)[2])

    def _shapes(self, frequencies: Array) -> Array:
        """The phase's spectrum for a unit of S_th, of S_th·K_d², of wander and of readout variance."""
        noises = self._step[[at.THERMAL_NOISE, at.DETECTION_NOISE, at.SLOW_NOISE]]
        thermal, detection, wander = state_space_spectrum(self._step[at.TRANSITION], noises, frequencies)
        white = np.ones_like(frequencies)
        detection = detection if self._given.order else white
        return np.array(
            [thermal * self._per_s_th, detection * self._per_s_th, wander * self._per_wander, white]
        )

    def _fit(self, frequencies: Array, measured: Array, counts: Array, floor: float) -> Mode:
        given = self._given
        thermal, detection, wander, white = self._shapes(frequencies)
        known = floor + given.readout_noise**2 * white + (given.wander_hz2_per_s or 0) * wander
        free = {}
        if given.s_th_per_hz is not None:
            known = known + given.s_th_per_hz * (thermal + (given.kd or 0) ** 2 * detection)
        else:
            free["thermal"] = thermal + (_KD_RANGE[0] if given.kd is None else given.kd) ** 2 * detection
        if given.kd is None:
            free["detection"] = detection + (0 if given.s_th_per_hz else thermal / _KD_RANGE[1] ** 2)
            if given.order:
                free["readout"] = white
        if given.wander_hz2_per_s is None:
            free["wander"] = wander
        optional = [index for index, name in enumerate(free) if name in ("readout", "wander")]
        found = dict(
            zip(
                free,
                fit_sparingly(measured, counts, np.array([*free.values()]), known, optional),
                strict=True,
            )
        )

        s_th_per_hz = given.s_th_per_hz or found["thermal"] + found.get("detection", 0) / _KD_RANGE[1] ** 2
        if not s_th_per_hz > 0:
            s_th_per_hz = 1e-3 * float(np.min(measured / thermal))
        kd = given.kd
        if kd is None:
            kd = math.sqrt((found["detection"] + found.get("thermal", 0) * _KD_RANGE[0] ** 2) / s_th_per_hz)
        return given.replace(
            s_th_per_hz=s_th_per_hz,
            kd=kd,
            wander_hz2_per_s=found.get("wander", given.wander_hz2_per_s),
            readout_noise=math.sqrt(given.readout_noise**2 + found.get("readout", 0)),
        )
