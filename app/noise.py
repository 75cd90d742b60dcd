"""One mode's noise in a run or a file: the spectrum, the tracker's model of it, and the limit in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from akfcore.allan import Array
from akfcore.block import Block
from akfcore.tracking.model.channel import Channel, LogChannel
from akfcore.tracking.noise import report
from app.quantity import format_quantity
from app.recent import Excerpt

# A component with less than this share of a jump's variance is not worth naming.
_WORTH_NAMING = 0.05
_SOURCES = {
    "stated": "as stated",
    "steps": "learnt from its steps",
    "noise": "guessed from its noise",
    "assumed": "as assumed",
}


@dataclass(frozen=True)
class NoiseReport:
    """`components` are the model's one-sided densities in Hz²/Hz, at `frequency_hz`.

    `response` is a sentence on how a log follows the resonance, and is empty for a lock-in.
    """

    measured: report.Spectrum
    duration_s: float
    frequency_hz: Array
    components: dict[str, Array]
    limit: report.Limit
    response: str

    @property
    def verdict(self) -> str:
        (name, share), *others = self.limit.shares.items()
        rest = ", ".join(f"{name} {share:.0%}" for name, share in others if share >= _WORTH_NAMING)
        text = (
            f"Limited by {name}: {share:.0%} of the variance of a jump that is seen for "
            f"{format_quantity(self.limit.seen_s, 's', 2)}{f' ({rest})' if rest else ''}. {self.limit.advice}"
        )
        if self.measured.fits:
            return text
        return f"The model does not fit this spectrum: have the noise learnt again. By the model: {text}"


def report_noise(
    excerpt: Excerpt, index: int, spacing_s: float, since_s: float = -math.inf
) -> NoiseReport | None:
    """From the samples after `since_s`, for landings `spacing_s` apart. None if the samples are too few."""
    blocks = [block for block in excerpt.blocks if block.time_s[0] > since_s]
    if sum(map(len, blocks)) < report.LEAST_SAMPLES:
        return None
    block, channels, detector = Block.join(blocks), excerpt.channels, excerpt.detector
    measured = report.measure_spectrum(channels, index, block, detector)
    if not measured.density.size:
        return None
    return NoiseReport(
        measured,
        float(block.time_s[-1] - block.time_s[0]),
        *report.model_spectra(channels[index], measured.resolution_hz),
        report.find_limit(channels, index, detector, spacing_s),
        describe_response(channels[index]),
    )


def describe_response(channel: Channel) -> str:
    if not isinstance(channel, LogChannel):
        return ""
    return f"The log's response, {_SOURCES[channel.response.source]}, is {channel.response.describe()}."


def describe_responses(channels: Sequence[Channel]) -> list[str]:
    """Modes that answer alike share a sentence, and a lock-in has none."""
    sentences = [describe_response(channel) for channel in channels]
    if len(set(sentences)) == 1:
        return sentences[:1] if sentences[0] else []
    return [f"Mode {number}: {sentence}" for number, sentence in enumerate(sentences, 1)]
