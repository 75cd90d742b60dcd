"""What is particular to a log in learning its noise: its response, its rounding and its tails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from akfcore.block import Block
from akfcore.detector import DEFAULT_DETECTOR, Detector
from akfcore.errors import InputError
from akfcore.mode import Mode
from akfcore.tracking.fit import tails
from akfcore.tracking.model.channel import Channel, LogChannel
from akfcore.tracking.model.components import difference_gain
from akfcore.tracking.model.description import LogNoise, Noise, Response
from akfcore.tracking.model.layout import Array
from akfcore.tracking.noise.learner import Trials, differ, first_guess, improve, learn
from akfcore.tracking.noise.levels import Unknowns, best_filter, fit_levels
from akfcore.tracking.noise.response import MOST_ERROR, STATED_ERROR, UNSEEN_ERROR, response_from_steps
from akfcore.tracking.noise.spectrum import Bands, Measured, typical_bands
from akfcore.tracking.noise.trial import MAX_SAMPLES, Trial, usable

_LEVELS = frozenset(
    {"white_hz2_s", "flicker_hz2", "wander_hz2_per_s", "reading_hz2", "counter_hz2", "coloured_hz2_s"}
)
# The response is learnt from this many samples round the largest steps.
_RESPONSE_SAMPLES, _GATE_SAMPLES = 2**16, 2**14
_WIDENING = 4.0
# The response is fitted again if the noise that it was fitted under turns out this far off.
_WORTH_REFITTING = 0.4
# Noise is taken for a loop's if it fits this much better so, and makes this share of each step between
# readings.
_LOOP_EVIDENCE, _LOOP_SHARE = 25.0, 0.5
# A loop that has followed this share of a step after two readings may be no loop at all.
_FAST = 0.7
# A correlation below minus this is a moving average's echo.
_ECHO = 0.35
# Equal steps between decimal readings differ by less than this share, once they are binary numbers.
_FUZZ = 1e-3


def learn_log_noise(
    block: Block, sample_rate_hz: float, detector: Detector = DEFAULT_DETECTOR, *, stated: Sequence[Mode] = ()
) -> tuple[LogNoise, ...]:
    """The noise and the response of each column of a block of the kind "frequency".

    Of the modes in `stated`, only the PLL's settings count, and the flicker with f0.
    """
    block, interval_s = block[:MAX_SAMPLES], 1 / sample_rate_hz
    columns = [offsets_hz.real for offsets_hz, _ in usable(block, range(block.modes), "learn the noise")]
    given = [_given(mode) for mode in stated] or [LogNoise(Noise())] * block.modes
    given = [
        replace(own, rounding_hz2=_rounding_variance(column), averaged=_averaged(column[:_RESPONSE_SAMPLES]))
        for own, column in zip(given, columns, strict=True)
    ]
    unknowns = [unknowns_of(own) for own in given]
    steps_hz = [
        busiest(own)
        for own in log_steps(block.time_s, np.where(block.overload, np.nan, block.signal), interval_s)
    ]

    def revise(channels: list[Channel], trials: Trials) -> list[Channel]:
        for mode, (first, channel, own) in enumerate(zip(guess, channels, steps_hz, strict=True)):
            was_fitted = _response(channel).source == "steps"
            if was_fitted and not differ(first, channel, _WORTH_REFITTING, (3, 3 * channel.delay + 3)):
                continue
            rival = [*channels[:mode], with_response_from_steps(channel, own), *channels[mode + 1 :]]
            # A few steps can favour a wrong response, so the whole block decides between two fits.
            channels = min(rival, channels, key=trials.cost) if was_fitted else rival
        return _keeping_steps_whole(_at_once_or_not(channels, trials.block, trials.detector), trials)

    guess = []
    for own, column, steps, unknown in zip(given, columns, steps_hz, unknowns, strict=True):
        bands = typical_bands(np.diff(column))
        bands = bands._replace(density=np.maximum(bands.density, own.rounding_hz2))
        noise = replace(own.noise, reading_hz2=own.rounding_hz2)
        channel: Channel = LogChannel(noise, interval_s, own.response, own.rounding_hz2, own.averaged)
        if own.averaged:
            # Its floor follows from the noise, and must be in place before any shape is judged.
            channel = first_guess(channel, bands, unknown)
        channel = first_guess(_with_response_from_noise(channel, bands, unknown), bands, unknown)
        found = with_response_from_steps(channel, steps)
        guess.append(first_guess(found.with_noise(colour=None, coloured_hz2_s=0.0, lines=()), bands, unknown))
    channels, trial = learn(guess, unknowns, block, detector, revise)
    channels, factor = _allow_for_tails(channels, unknowns, block, detector, trial)
    return tuple(
        replace(own, noise=channel.noise, response=_response(channel), tail_factor=factor)
        for own, channel in zip(given, channels, strict=True)
    )


def unknowns_of(log: LogNoise) -> Unknowns:
    levels = _LEVELS - {"flicker_hz2"} if log.flicker_given else _LEVELS
    return Unknowns(levels, levels, least_reading_hz2=log.rounding_hz2)


def log_steps(time_s: Array, readings_hz: Array, interval_s: float) -> Array:
    """By mode, the differences of successive readings. Across a gap they are the usual one."""
    steps_hz = np.diff(readings_hz)
    steps_hz[:, np.diff(time_s) > 1.5 * interval_s] = np.nan
    for own in steps_hz:
        missing = ~np.isfinite(own)
        own[missing] = 0 if missing.all() else np.median(own[~missing][:4096])
    return steps_hz


def busiest(steps_hz: Array) -> Array:
    """The stretch in which the readings move the most, and so the likeliest to show the response."""
    pieces = steps_hz[: len(steps_hz) // 256 * 256].reshape(-1, 256).sum(axis=1)
    count = _RESPONSE_SAMPLES // 256
    if len(pieces) <= count:
        return steps_hz
    first = 256 * int(
        np.convolve((pieces - np.median(pieces)) ** 2, np.hanning(count) ** 0.2, "valid").argmax()
    )
    return steps_hz[first : first + _RESPONSE_SAMPLES]


def with_response_from_steps(channel: Channel, steps_hz: Array) -> Channel:
    assert isinstance(channel, LogChannel)
    return replace(channel, response=response_from_steps(steps_hz, channel) or channel.response)


def _response(channel: Channel) -> Response:
    assert isinstance(channel, LogChannel)
    return channel.response


def _given(mode: Mode) -> LogNoise:
    stated = Response.of_mode(mode)
    noise = Noise(flicker_hz2=((mode.flicker or 0) * mode.f0_hz) ** 2)
    response = replace(stated, error=STATED_ERROR) if stated else Response()
    return LogNoise(noise, response, flicker_given=mode.flicker is not None)


def _with_response_from_noise(channel: Channel, bands: Bands, unknowns: Unknowns) -> Channel:
    """With no step to go by: smooth noise has passed a loop, and jumps will pass it too."""
    assert isinstance(channel, LogChannel)
    if channel.response.source != "assumed":
        return channel
    quick = replace(unknowns, optional=frozenset())
    instant = fit_levels(channel, bands, quick).deviance
    if instant < len(bands.counts) + _LOOP_EVIDENCE:
        return channel
    loop = best_filter(
        lambda found: fit_levels(replace(channel, response=found), bands, quick).deviance, channel, bands
    )
    deviance, looped = fit_levels(
        replace(channel, response=replace(loop, error=UNSEEN_ERROR, source="noise")), bands, quick
    )
    after = looped.noise.reading_hz2 + looped.noise.counter_hz2 * difference_gain(bands.frequencies) / 2
    in_steps = difference_gain(bands.frequencies) * bands.counts
    smooth = in_steps @ after < (1 - _LOOP_SHARE) * in_steps @ looped.spectrum(bands.frequencies)
    return looped if smooth and deviance < instant - _LOOP_EVIDENCE else channel


def _with_responses(channels: Sequence[Channel], change: Callable[[Response], Response]) -> list[Channel]:
    return [
        replace(channel, response=change(channel.response))
        for channel in channels
        if isinstance(channel, LogChannel)
    ]


def _at_once_or_not(channels: list[Channel], block: Block, detector: Detector) -> list[Channel]:
    """Whether each reading is a mean over its interval, a snapshot, or the output of a fast loop.

    The steps alone hardly tell, since in a dense log their faint neighbours look like a loop's tail.
    """
    two_readings_s = np.array([2 * channels[0].interval_s])

    def is_fast(response: Response) -> bool:
        return response.source == "steps" and (
            not response.time_s or response.step(two_readings_s)[0] > _FAST
        )

    def at_once(response: Response, gated: bool) -> Response:
        return Response(gated=gated, source="steps", steps=response.steps) if is_fast(response) else response

    def cost(rival: list[Channel]) -> float:
        loops = sum(bool(_response(channel).time_s) for channel in rival)
        return Trial.run(rival, block, detector).cost(len(block), credit=0) + _LOOP_EVIDENCE * loops

    if not any(is_fast(_response(channel)) for channel in channels):
        return channels
    block = block[:_GATE_SAMPLES]
    rivals = [_with_responses(channels, partial(at_once, gated=gated)) for gated in (True, False)]
    has_loop = any(response.time_s and is_fast(response) for response in map(_response, channels))
    return min([*rivals, channels] if has_loop else rivals, key=cost)


def _keeping_steps_whole(channels: list[Channel], trials: Trials) -> list[Channel]:
    """Widen the blur while steps come out in pieces, as they do if no known response fits them."""

    def widened(response: Response) -> Response:
        return replace(response, error=min(_WIDENING * response.error, MOST_ERROR))

    def can_widen(channels: list[Channel]) -> bool:
        return any(0 < _response(channel).error < MOST_ERROR for channel in channels)

    if not can_widen(channels):
        return channels
    at_first, by_chance = _surplus_of_pairs(trials.under(channels))
    rival, surplus = channels, at_first
    while at_first > by_chance and surplus > min(by_chance, at_first / 2) and can_widen(rival):
        rival = _with_responses(rival, widened)
        surplus = _surplus_of_pairs(trials.under(rival))[0]
    if any(channel.size_error for channel in rival) and at_first < 2 * by_chance:
        return channels  # so wide a blur joins true pairs too, and costs every size its sigma
    # Pairs that no blur joins are landings that come in bursts.
    return rival if surplus <= at_first / 2 else channels


def _surplus_of_pairs(trial: Trial) -> tuple[float, float]:
    """How many more shocks overlap than random landings would, and how many more chance can give."""
    gaps, separation = np.diff(trial.shocks["index"]), trial.estimator.model.separation
    close = np.count_nonzero(gaps < separation)
    # Those that are apart tell how many should be close.
    covered = separation * (len(gaps) - close)
    due = (len(gaps) - close) * math.expm1(covered / max(len(trial.hearing) - covered, covered, 1))
    return close - due, 2 * math.sqrt(due) + 1


def _allow_for_tails(
    channels: list[Channel], unknowns: Sequence[Unknowns], block: Block, detector: Detector, trial: Trial
) -> tuple[list[Channel], float]:
    """Raise the threshold above the small steps of both signs that a real oscillator makes."""
    block, factor = block[: len(trial.hearing)], 1.0
    # Noise that the modes share has heavy tails by a trial's threshold. The tracker's own allows for that.
    sigmas = np.array([trial.hearing.sigmas(mode)[0] for mode in range(len(channels))])
    sigmas /= np.linalg.norm(sigmas, axis=1, keepdims=True) + 1e-300
    shared = max(np.linalg.eigvalsh(sigmas @ sigmas.T)[-1], 1.0)
    while factor < tails.HIGHEST:
        margins = tails.margins(trial.shocks) / shared
        if not tails.are_left(margins[np.abs(margins) >= 1], factor):
            break
        factor *= tails.STEP
        trial = Trial.run(channels, block, detector, threshold_factor=factor)
    if factor > 1:
        # What stays below the threshold is noise, and belongs in the sigmas.
        channels = [
            improve(channel, own, trial.hearing, mode, Measured(len(block)), new_lines=False)
            for mode, (channel, own) in enumerate(zip(channels, unknowns, strict=True))
        ]
    return channels, factor


def _averaged(readings_hz: Array) -> int:
    """The length of the moving average that the readings have passed, or zero.

    Whatever enters the average leaves it again. So the noise has an echo: a correlation of −1/2 at that
    lag, and none at half or twice that. Noise that was added later hides it in all but wider differences.
    """
    for stride in (stride for stride in (1, 4, 16, 64) if 256 * stride <= len(readings_hz)):
        bends = readings_hz[2 * stride :] - 2 * readings_hz[stride:-stride] + readings_hz[: -2 * stride]
        limit_hz = 4 * np.quantile(np.abs(bends), 0.68) or np.inf
        bends[np.abs(bends) > limit_hz] = 0
        echoes = np.fft.irfft(np.abs(np.fft.rfft(bends, 2 << len(bends).bit_length())) ** 2)
        echoes = echoes[: len(bends) // 8] / (echoes[0] + 1e-300)
        shortest = 3 if stride == 1 else 6 * stride
        lag = shortest + int(echoes[shortest : len(echoes) // 2].argmin())
        is_alone = max(echoes[2 * lag], abs(echoes[lag // 2]) * (lag > 5)) < _ECHO / 3
        # Regular landings repeat with the same sign, and a dip lies on either side of that peak.
        reach = max(stride, lag // 4)
        is_flank = echoes[lag - reach : lag + reach + 1].max() > -echoes[lag]
        if echoes[lag] < -_ECHO and is_alone and not is_flank:
            return lag
    return 0


def _rounding_variance(readings_hz: Array) -> float:
    """A log that mostly repeats itself steps by its last digit, which must not pass for a jump."""
    steps_hz = np.diff(readings_hz)
    if not steps_hz.any():
        raise InputError(
            "The log never changes, so it has no noise to learn: check the column, and its digits."
        )
    digit_hz, some_hz = np.abs(steps_hz[steps_hz != 0]).min(), steps_hz[:_RESPONSE_SAMPLES]
    # Under a steep drift every step is large. They can differ by less only if they were not rounded so.
    scatter_hz = np.median(np.abs(some_hz - np.median(some_hz)))
    if _FUZZ * digit_hz < scatter_hz < digit_hz / 4:
        digit_hz = scatter_hz
    return float(digit_hz**2 / 12)
