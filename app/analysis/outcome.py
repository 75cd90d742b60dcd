"""One pass through a file, and what it found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from akfcore.block import Block
from akfcore.results import Event, Update
from akfcore.tracking import LogNoise
from app.analysis.inputs import Input
from app.engine.events import EventLog
from app.engine.history import History, Trace
from app.pipeline import Setup
from app.recent import Excerpt
from app.recording import Note
from app.settings import Settings
from app.tracked import TrackedTime

Progress = Callable[[float], object]
Sink = Callable[[Block, Update, Setup], object]
_OVERVIEW_BINS = 1500  # about one for each pixel of a figure


@dataclass(frozen=True)
class Outcome:
    """`settings` are those with which tracking began. `threshold` is None if nothing was tracked.

    `span_s` has the times of the first and the last sample, and `tracked_s` the stretches between pauses.
    `log` is a recording's. A frequency log has `log_noise`, and mere placeholders for modes.
    `excerpt` has the last samples that were tracked, and the model of their noise. `overviews` draw all of
    each file in a report, if they were asked for.
    """

    path: Path
    settings: Settings
    events: list[Event]
    duration_s: float
    samples: int
    lost_samples: int
    threshold: float | None
    warnings: list[str]
    span_s: tuple[float, float]
    tracked_s: list[tuple[float, float]]
    log: list[Note]
    log_noise: tuple[LogNoise, ...]
    excerpt: Excerpt | None = field(default=None, compare=False, repr=False, kw_only=True)
    overviews: tuple[Trace, ...] = field(default=(), compare=False, repr=False, kw_only=True)


def analyse(
    source: Input,
    progress: Progress = lambda _: None,
    sink: Sink = lambda *_: None,
    history: History | None = None,
) -> Outcome:
    """Track a file to its end. `sink` gets each block with its estimates; `progress` may raise to cancel.

    With a `history`, the curves are drawn into that, and the outcome has an overview of them.
    """
    progress(0.0)
    source.learn()
    events, misfits = EventLog(source.offset_hz), dict[str, float]()
    notices: tuple[str, ...] = ()
    samples = lost = 0
    start_s = end_s = 0.0
    threshold, excerpt, tracked = None, None, TrackedTime()
    for block, update, pipeline in source.track():
        events.add(update)
        sink(block, update, pipeline.setup)
        if history:
            settings, rate_hz = pipeline.setup.settings, pipeline.setup.sample_rate_hz
            history.append(block, update, settings.modes, rate_hz, settings.loop.setpoint_deg)
        if len(block):
            start_s = start_s if samples else float(block.time_s[0])
            end_s = float(block.time_s[-1])
            samples, lost = samples + len(block), lost + block.lost
            tracked.add(block.time_s, update.frequency_hz[0], pipeline.setup.sample_rate_hz)
            if pipeline.active and pipeline.tracker:
                threshold = pipeline.tracker.threshold
                misfits = dict.fromkeys(pipeline.warnings, end_s) | misfits
        elif pipeline.tracker:
            # The last events have just been settled, and with them the last of what the tracker has to say.
            misfits = dict.fromkeys(pipeline.warnings, end_s) | misfits
            notices, excerpt = pipeline.tracker.notices, pipeline.recent.excerpt()
        progress(source.progress)
    warnings = source.notes + [
        f"By {misfits[text]:.6g} s: {text}" for text in sorted(misfits, key=misfits.__getitem__)
    ]
    warnings += notices
    if threshold is None:
        warnings.append("No sample was tracked: the output was off, or a sweep ran.")
    duration_s = round(end_s - start_s + 1 / source.sample_rate_hz, 9)
    return Outcome(
        path=source.path,
        settings=source.settings,
        events=events.all(),
        duration_s=duration_s,
        samples=samples,
        lost_samples=lost,
        threshold=threshold,
        warnings=list(dict.fromkeys(warnings)),
        span_s=(start_s, end_s),
        tracked_s=tracked.spans_s,
        log=source.journal,
        log_noise=source.log_noise,
        excerpt=excerpt,
        overviews=overviews_of(history),
    )


def overviews_of(history: History | None) -> tuple[Trace, ...]:
    span_s = history.span_s if history else None
    return (history.view(*span_s, _OVERVIEW_BINS),) if history and span_s else ()
