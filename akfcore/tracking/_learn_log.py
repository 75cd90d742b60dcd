"""Learning the correlated noise of a PLL's or counter's log, by the same iteration as for a lock-in."""

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.tracking._model import LogNoise, filtered_noise, log_model
from akfcore.tracking._spectrum import Array, Bands, difference_gain, fit_shapes, typical_spectrum
from akfcore.tracking._tracker import DEFAULT_DETECTOR
from akfcore.tracking._trial import MAX_SAMPLES, Trial, usable

# High, since cutting out a real device's larger excursions would make it look quieter than it is.
_THRESHOLD = 50.0
# Time constants in samples. One-stage noises a factor of 4 apart add up to flicker noise.
_ONE_STAGE = 4.0 ** np.arange(7)
# A loop much slower than its log makes noise that falls faster: one of these is added.
_TWO_STAGE = 2.0 ** np.arange(-1, 8, 0.5)


def learn_log_noise(
    block: Block, sample_rate_hz: float, detector: Detector = DEFAULT_DETECTOR
) -> tuple[LogNoise, ...]:
    """The noise of each column of a block of the kind "frequency", from the first million samples."""
    block = block[:MAX_SAMPLES]
    columns = [offsets_hz.real for offsets_hz, _ in usable(block, range(block.modes), "learn the noise")]
    interval_s = 1 / sample_rate_hz
    floors = [_rounding_variance(column) for column in columns]
    guess = [
        _fit(*typical_spectrum(np.diff(column)), floor, interval_s)
        for column, floor in zip(columns, floors, strict=True)
    ]
    bands = Bands(len(block))
    detector = detector.replace(look_back_s=None)
    # At first every jump counts as noise. Each round then takes out those that stand clear of it.
    for threshold in [1e30] * 2 + [_THRESHOLD] * 4:
        models = [log_model(noise, interval_s, detector.event_decay_s) for noise in guess]
        trial = Trial.run(guess, models, block, detector, threshold)
        guess = [
            _fit(
                bands.frequencies,
                trial.spectrum_ratio(mode, bands, clip=threshold == _THRESHOLD)
                * _spectrum(noise, bands.frequencies, interval_s),
                bands.counts,
                floors[mode],
                interval_s,
            )
            for mode, noise in enumerate(guess)
        ]
    return tuple(guess)


def _rounding_variance(readings_hz: Array) -> float:
    """A log that mostly repeats itself steps by its last digit, which must not pass for a jump."""
    steps_hz = np.abs(np.diff(readings_hz))
    if not steps_hz.any():
        raise InputError(
            "The log never changes, so it has no noise to learn: check the column, and its digits."
        )
    digit_hz = steps_hz[steps_hz > 0].min()
    return float(digit_hz**2 / 12)


def _filtered_shape(stages: int, tc: float, frequencies: Array) -> Array:
    keep, drive = filtered_noise(stages, tc, 1.0)
    return drive / ((1 - keep) ** 2 + keep * difference_gain(frequencies)) ** stages


def _spectrum(noise: LogNoise, frequencies: Array, interval_s: float) -> Array:
    gain = difference_gain(frequencies)
    total = noise.white_hz2 + noise.phase_hz2 * gain / 2 + noise.wander_hz2_per_s * interval_s / gain
    for stages, tc_s, variance_hz2 in noise.filtered:
        total += variance_hz2 * _filtered_shape(stages, tc_s / interval_s, frequencies)
    return total


def _fit(frequencies: Array, measured: Array, counts: Array, floor_hz2: float, interval_s: float) -> LogNoise:
    gain = difference_gain(frequencies)
    measured = np.maximum(measured, floor_hz2)
    # A corner below the lowest bands cannot be told from wander, which is the safer reading.
    longest = 1 / (2 * np.pi * 8 * frequencies[0])
    parts = [(1, tc) for tc in _ONE_STAGE if tc <= longest]
    shapes = [
        np.ones_like(gain),
        gain / 2,
        1 / gain,
        *(_filtered_shape(*part, frequencies) for part in parts),
    ]
    known = np.full_like(gain, floor_hz2)
    fits = {
        tc: fit_shapes(measured, counts, np.array([*shapes, _filtered_shape(2, tc, frequencies)]), known)
        for tc in _TWO_STAGE
        if tc <= max(8 * longest, 1)
    }
    tc = min(fits, key=lambda tc: fits[tc][1])
    white, phase, wander, *variances = fits[tc][0].tolist()
    filtered = [
        (*part, variance) for part, variance in zip([*parts, (2, tc)], variances, strict=True) if variance
    ]

    # A jump in the log takes as long as its noise does, if one filtered noise makes most of each step.
    step_variances = [
        variance * float(np.average(_filtered_shape(stages, tc, frequencies) * gain, weights=counts))
        for stages, tc, variance in filtered
    ]
    response = 0.0
    if filtered and sum(step_variances) > 2 * (white + floor_hz2) + 3 * phase + wander:
        stages, tc, _ = filtered[int(np.argmax(step_variances))]
        response = min(stages * tc, 100)
    return LogNoise(
        white + floor_hz2,
        phase,
        tuple((stages, float(tc * interval_s), variance) for stages, tc, variance in filtered),
        wander / interval_s,
        float(response * interval_s),
    )
