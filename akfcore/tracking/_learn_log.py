"""Learning the correlated noise of a PLL's or counter's log, by the same iteration as for a lock-in."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.results import Event
from akfcore.tracking._model import LogNoise, filtered_noise, log_model
from akfcore.tracking._spectrum import (
    SIGNIFICANT,
    Array,
    Bands,
    difference_gain,
    fit_shapes,
    typical_spectrum,
)
from akfcore.tracking._tracker import DEFAULT_DETECTOR, Tracker
from akfcore.tracking._trial import MAX_SAMPLES, Trial, least_wander, usable

# High, since cutting out a real device's larger excursions would make it look quieter than it is.
_THRESHOLD = 50.0
_TAIL_FACTORS = (1.0, 1.5, 2.0, 3.0, 4.0)
# Time constants in samples. One-stage noises a factor of 4 apart add up to flicker noise.
_ONE_STAGE = 4.0 ** np.arange(7)
# A loop much slower than its log filters noise and jumps alike, with a time constant among these.
_CORNERS = 2.0 ** np.arange(-1, 7.1, 1 / 4)


def learn_log_noise(
    block: Block, sample_rate_hz: float, detector: Detector = DEFAULT_DETECTOR
) -> tuple[LogNoise, ...]:
    """The noise of each column of a block of the kind "frequency", from the first million samples."""
    block = block[:MAX_SAMPLES]
    columns = [offsets_hz.real for offsets_hz, _ in usable(block, range(block.modes), "learn the noise")]
    interval_s = 1 / sample_rate_hz
    floors = [_rounding_variance(column) for column in columns]
    typical = [
        _fit(*typical_spectrum(np.diff(column)), floor, interval_s)
        for column, floor in zip(columns, floors, strict=True)
    ]
    bands = Bands(len(block))
    detector = detector.replace(look_back_s=None)

    def run(guess: Sequence[LogNoise], threshold: float = _THRESHOLD) -> Trial:
        models = [log_model(noise, interval_s, detector.event_decay_s) for noise in guess]
        return Trial.run(guess, models, block, detector, threshold)

    def improve(guess: Sequence[LogNoise], trial: Trial, *, clip: bool = True) -> list[LogNoise]:
        spectra = [
            trial.spectrum_ratio(mode, bands, clip=clip) * _spectrum(noise, bands.frequencies, interval_s)
            for mode, noise in enumerate(guess)
        ]
        return [
            _fit(bands.frequencies, spectrum, bands.counts, floor, interval_s)
            for spectrum, floor in zip(spectra, floors, strict=True)
        ]

    def settle(guess: list[LogNoise]) -> tuple[float, list[LogNoise]]:
        for _ in range(3):
            guess = improve(*least_wander(partial(_with_wander, guess, interval_s), run))
        return run(guess).cost(), guess

    # Short stretches miss slow noise, and the whole log takes jumps for noise, so both are tried as a start.
    whole = typical
    for _ in range(2):
        whole = improve(whole, run(whole, 1e30), clip=False)
    _, guess = min(settle(whole), settle(typical), key=itemgetter(0))
    factor = _tail_factor(
        lambda threshold: run(guess, threshold).events, Tracker.for_log(guess, sample_rate_hz).threshold
    )
    # What stays below the threshold is noise, and belongs in the sigmas.
    for _ in range(2 * (factor > 1)):
        guess = improve(guess, run(guess, _TAIL_FACTORS[-1] * _THRESHOLD))
    return tuple(replace(noise, tail_factor=factor) for noise in guess)


def _with_wander(guess: Sequence[LogNoise], interval_s: float, factor: float) -> list[LogNoise]:
    """Filtered noise that is much slower than the log's response counts as wander here."""
    result = []
    for noise in guess:
        response_s = (
            2 * interval_s if noise.responds_through is None else noise.filtered[noise.responds_through][1]
        )
        filtered = tuple(
            (stages, tc_s, variance_hz2 * (factor if tc_s > 4 * response_s else 1))
            for stages, tc_s, variance_hz2 in noise.filtered
        )
        result.append(replace(noise, wander_hz2_per_s=factor * noise.wander_hz2_per_s, filtered=filtered))
    return result


def _tail_factor(events_at: Callable[[float], Sequence[Event]], gaussian: float) -> float:
    """Landings all lower the frequency. Barely detectable events of both signs are the tail of the noise."""
    for factor in _TAIL_FACTORS:
        sizes = np.array(
            [max(np.divide(e.shift_hz, e.sigma_hz), key=abs) for e in events_at(factor * gaussian)]
        )
        marginal = sizes[sizes**2 < _TAIL_FACTORS[-1] * gaussian]
        if min(np.sum(marginal > 0), np.sum(marginal < 0)) < 2 and (factor == 1 or marginal.size < 2):
            break
    return factor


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


def _wander_shape(response: tuple[int, float] | None, frequencies: Array) -> Array:
    shape = 1 / difference_gain(frequencies)
    if response:
        shape *= _filtered_shape(*response, frequencies) / _filtered_shape(*response, np.zeros(1))
    return shape


def _spectrum(noise: LogNoise, frequencies: Array, interval_s: float) -> Array:
    parts = [(stages, tc_s / interval_s) for stages, tc_s, _ in noise.filtered]
    response = None if noise.responds_through is None else parts[noise.responds_through]
    total = noise.white_hz2 + noise.phase_hz2 * difference_gain(frequencies) / 2
    total += noise.wander_hz2_per_s * interval_s * _wander_shape(response, frequencies)
    for part, (_, _, variance_hz2) in zip(parts, noise.filtered, strict=True):
        total += variance_hz2 * _filtered_shape(*part, frequencies)
    return total


def _fit(frequencies: Array, measured: Array, counts: Array, floor_hz2: float, interval_s: float) -> LogNoise:
    gain = difference_gain(frequencies)
    measured, known = np.maximum(measured, floor_hz2), np.full_like(gain, floor_hz2)
    # A corner below the lowest bands cannot be told from wander, which is the safer reading.
    longest = 1 / (2 * np.pi * 8 * frequencies[0])
    flicker = [(1, tc) for tc in _ONE_STAGE if tc <= longest]

    def fit(extra: tuple[int, float], is_response: bool) -> tuple[float, LogNoise, float]:
        """The deviance, the noise, and the filtered noises' share of the step from one sample to the next."""
        # A noise much like the loop's own would share the work with it, and leave its time constant open.
        alike = [
            part for part in flicker if is_response and part[0] == extra[0] and 0.2 < part[1] / extra[1] < 5
        ]
        parts = [part for part in flicker if part not in alike] + [extra]
        wander_shape = _wander_shape(extra if is_response else None, frequencies)
        shapes = np.array(
            [
                np.ones_like(gain),
                gain / 2,
                wander_shape,
                *(_filtered_shape(*part, frequencies) for part in parts),
            ]
        )
        amounts, deviance = fit_shapes(measured, counts, shapes, known)
        steps = amounts * ((shapes * gain) @ counts)
        white, phase, wander, *variances = amounts.tolist()
        # The loop's own noise is the largest of those as fast as it, and a fair part of each step.
        rivals = [
            variance for (_, tc), variance in zip(parts, variances, strict=True) if tc < extra[0] * extra[1]
        ]
        if is_response and (steps[-1] <= 0.05 * steps.sum() or variances[-1] < max(rivals, default=0)):
            deviance = np.inf
        filtered = tuple(
            (stages, float(tc * interval_s), variance)
            for (stages, tc), variance in zip(parts, variances, strict=True)
            if variance
        )
        noise = LogNoise(
            white + floor_hz2,
            phase,
            filtered,
            wander / interval_s,
            len(filtered) - 1 if is_response else None,
        )
        # Of two loops that fit alike, the one that needs fewer other noises is the likelier.
        return (
            deviance + 2 * SIGNIFICANT * is_response * len(filtered),
            noise,
            steps[2:].sum() / (steps.sum() + floor_hz2 * (gain @ counts)),
        )

    corners = [float(tc) for tc in _CORNERS if tc <= max(16 * longest, 1)]
    _, plain, smoothness = min((fit((2, tc), False) for tc in corners), key=itemgetter(0))
    # Smooth noise means that a loop has filtered it, and will have filtered the jumps too.
    if smoothness < 0.8:
        return plain
    deviance, loop, _ = min(
        (fit((stages, tc), True) for stages in (1, 2) for tc in corners), key=itemgetter(0)
    )
    return loop if deviance < np.inf else plain
