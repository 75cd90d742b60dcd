"""Learning the noise of a lock-in or of a log, from data that contain landings.

From a guess, the estimator finds the jumps and whitens the rest. The spectrum of what is left gives the
next guess. Small jumps and wander have the same spectrum, so the likelihood decides between those.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.tracking.model.channel import Channel
from akfcore.tracking.model.model import FREQUENCIES, choose_look_back, information_density, within
from akfcore.tracking.noise.hearing import Hearing
from akfcore.tracking.noise.levels import SIGNIFICANT, Unknowns, fit_levels, fit_noise
from akfcore.tracking.noise.lines import with_lines_as_heard, with_new_lines
from akfcore.tracking.noise.spectrum import Bands, Measured
from akfcore.tracking.noise.trial import MAX_SAMPLES, Trial

# The first rounds use this many look-backs of the data, and the last ones that many, of all modes together.
_EARLY_LOOK_BACKS, _LATE_LOOK_BACKS = 4, 16
_MOST_ROUNDS = 8
# A rival guess is given up if it is this much less likely, which is first checked after so many samples.
_HOPELESS, _FIRST_LOOK = 50.0, 2048
# Two guesses are alike if no jump's variance differs by more than the first share. A round that changes it by
# less than the second is the last, since the next would change it by about the square of that.
_ALIKE, _SETTLED = 0.05, 0.15
# A first guess has enough wander to hide all that is this many response times slow, which it cannot see.
_UNSEEN_RESPONSES = 30

Revision = Callable[[list[Channel], "Trials"], list[Channel]]


def first_guess(channel: Channel, bands: Bands, unknowns: Unknowns) -> Channel:
    """On the high side, since too little noise would raise a flood of events."""
    channel = fit_noise(channel, bands, replace(unknowns, optional=frozenset())).channel
    if "wander_hz2_per_s" not in unknowns.levels:
        return channel
    unseen = channel.white_density / (_UNSEEN_RESPONSES * (channel.delay + channel.rise + 1)) ** 2
    return channel.with_noise(wander_hz2_per_s=channel.noise.wander_hz2_per_s + unseen / channel.interval_s)


def learn(
    guess: Sequence[Channel],
    unknowns: Sequence[Unknowns],
    block: Block,
    detector: Detector,
    revise: Revision | None = None,
) -> tuple[list[Channel], Trial]:
    """The channels with their noise, and the last trial. `revise` may mend their responses on the way."""
    look_back = choose_look_back(guess, detector.replace(look_back_s=None))
    detector = detector.replace(look_back_s=look_back * guess[0].interval_s * 0.99)
    early, late = (
        Trials(block[: min(count * look_back, MAX_SAMPLES)], detector)
        for count in (_EARLY_LOOK_BACKS, max(_LATE_LOOK_BACKS // len(guess), _EARLY_LOOK_BACKS))
    )

    def improved(trial: Trial, *, lines: bool) -> list[Channel]:
        channels = trial.estimator.model.channels
        return [
            improve(channel, own, trial.hearing, mode, Measured(max(len(trial.hearing), 64)), new_lines=lines)
            for mode, (channel, own) in enumerate(zip(channels, unknowns, strict=True))
        ]

    # Lines are sought only once the jumps are out, since regular ones would look like a line.
    channels = improved(early.under(guess), lines=False)
    channels = improved(_least_slow_noise(early.under(channels), unknowns, early), lines=True)
    doubted = not any(channel.noise.lines for channel in channels)
    if revise:
        before, channels = channels, revise(channels, early)
        doubted &= not any(map(differ, before, channels))
    trials = early
    for _ in range(_MOST_ROUNDS):
        trial = trials.under(channels)
        before, channels = channels, improved(trial, lines=True)
        if any(differ(*pair, _SETTLED) for pair in zip(before, channels, strict=True)):
            continue
        if not doubted:
            # With the lines and the response known, fainter jumps may now stand out from the slow noise.
            doubted, rival = True, _least_slow_noise(trial, unknowns, trials)
            if rival is not trial:
                channels = improved(rival, lines=True)
                continue
        if len(trials.block) == len(late.block):
            break
        trials = late
    return channels, trial


class Trials:
    """Trials over one block. One that has been run serves again for a guess that hardly differs."""

    def __init__(self, block: Block, detector: Detector) -> None:
        self.block, self.detector = block, detector
        self._recent: deque[Trial] = deque(maxlen=2)

    def under(self, channels: Sequence[Channel]) -> Trial:
        for trial in self._recent:
            pairs = zip(trial.estimator.model.channels, channels, strict=True)
            if all(_is_alike(*pair) for pair in pairs):
                return trial
        self._recent.append(Trial.run(channels, self.block, self.detector))
        return self._recent[-1]

    def cost(self, channels: Sequence[Channel]) -> float:
        return self.under(channels).cost(len(self.block))


def _is_alike(old: Channel, new: Channel) -> bool:
    same_readout = replace(old, noise=new.noise) == new
    return same_readout and old.noise.lines == new.noise.lines and not differ(old, new)


def improve(
    channel: Channel, unknowns: Unknowns, hearing: Hearing, mode: int, measured: Measured, *, new_lines: bool
) -> Channel:
    """Add what was heard under this channel to `measured`, and fit the noise to that."""
    sigmas, samples = hearing.sigmas(mode)
    if not samples or not unknowns.levels:
        return channel
    measured.add(channel, sigmas, samples, hearing.shocks_per_sample)
    if not unknowns.shapes:
        return fit_levels(channel, measured.bands(channel), unknowns).channel
    with_lines = with_new_lines(channel, measured, sigmas) if new_lines else channel
    fitted = fit_noise(with_lines, measured.bands(with_lines), unknowns, 0.5 / measured.span).channel
    return with_lines_as_heard(fitted, hearing, mode)


def differ(
    old: Channel, new: Channel, share: float = _ALIKE, spans: Sequence[float] = (3, 30, 300, 3000)
) -> bool:
    """Whether a jump's variance would differ by this `share`, if it is seen for any of these `spans`."""
    if len(old.noise.lines) < len(new.noise.lines):
        return True
    weights = within(np.array(spans, float)[:, None])
    ratios = [
        weights
        @ (
            information_density(channel)
            * channel.spectrum(FREQUENCIES, lines=False)
            / channel.spectrum(FREQUENCIES)
        )
        for channel in (old, new)
    ]
    return bool(np.abs(np.log(ratios[0] / ratios[1])).max() > math.log1p(share))


def _least_slow_noise(best: Trial, unknowns: Sequence[Unknowns], trials: Trials) -> Trial:
    """The likeliest trial: with the slow noise as it is, with less wander, or with less flicker too."""
    last = channels = list(best.estimator.model.channels)
    block = trials.block
    for wander, flicker in (0.1, 1.0), (0.0, 1.0), (0.0, 0.4), (0.0, 0.1):
        quieter = [
            _scaled(channel, own, wander, flicker) for channel, own in zip(channels, unknowns, strict=True)
        ]
        if not any(map(differ, last, quieter)):
            continue
        last = quieter
        # If the noise is real, less of it raises a flood of events. A short trial shows that soonest.
        for stop in sorted({min(_FIRST_LOOK << 3 * step, len(block)) for step in range(4)}):
            rival = (
                Trial.run(quieter, block[:stop], trials.detector)
                if stop < len(block)
                else trials.under(quieter)
            )
            excess = rival.cost(stop) - best.cost(stop)
            if not excess < _HOPELESS:
                return best
        # A false event is worse than a wide error bar, so more events must be clearly the likelier.
        if excess < (-SIGNIFICANT if len(rival.shocks) > len(best.shocks) else SIGNIFICANT):
            best = rival
    return best


def _scaled(channel: Channel, unknowns: Unknowns, wander: float, flicker: float) -> Channel:
    factors = {"wander_hz2_per_s": wander, "flicker_hz2": flicker}
    changes = {
        name: factor * getattr(channel.noise, name)
        for name, factor in factors.items()
        if name in unknowns.levels
    }
    # Relaxations in the resonance are slow noise too.
    lines = [
        line
        if line.frequency_hz or line.in_reading or not unknowns.shapes
        else line.replace(rms_hz=line.rms_hz * flicker**0.5)
        for line in channel.noise.lines
    ]
    return channel.with_noise(**changes, lines=tuple(lines))
