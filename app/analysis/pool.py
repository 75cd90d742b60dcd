"""What the sources of one analysis gave, taken together. The window and `analyze` both start from this."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from akfcore.mass import Particle, Selection
from app.analysis.outcome import Outcome
from app.analysis.saved import Analysis, LiveRun
from app.tracked import VIEW_KEY

LIVE_NAME = "live run"


@dataclass(frozen=True)
class Pool:
    """`results` has, for each of the analysis's `names`, its outcome or why there is none."""

    analysis: Analysis
    results: Sequence[Outcome | str]

    @classmethod
    def of(cls, analysis: Analysis, by_source: Sequence[Outcome | str]) -> Self:
        """The recordings of a live run share one clock, so together they give one outcome."""
        if analysis.live:
            return cls(analysis, [_as_one_run(analysis.live, by_source, analysis.view.get(VIEW_KEY, ()))])
        return cls(analysis, by_source)

    @property
    def outcomes(self) -> dict[str, Outcome]:
        """By name, of the files that could be analysed."""
        named = zip(self.analysis.names, self.results, strict=True)
        return {name: result for name, result in named if isinstance(result, Outcome)}

    @property
    def tracked_s(self) -> dict[str, Sequence[tuple[float, float]]]:
        return {name: outcome.tracked_s for name, outcome in self.outcomes.items()}

    @property
    def selection(self) -> Selection:
        """The analysis's, with its exclusions as the ids that they now mean."""
        names = self.analysis.names
        excluded = {
            (name, id_)
            for name, outcome in self.outcomes.items()
            for id_ in self.analysis.excluded_ids(outcome.events, names.index(name))
        }
        return self.analysis.selection.replace(excluded_in=excluded)

    @property
    def unweighed(self) -> list[Particle]:
        """Every event, file by file, with the name of its file."""
        return [
            Particle(event, flags=event.flags, source=name)
            for name, outcome in self.outcomes.items()
            for event in outcome.events
        ]

    @property
    def warnings(self) -> list[str]:
        warnings = list(self.analysis.warnings)
        for place, (name, result) in enumerate(zip(self.analysis.names, self.results, strict=True)):
            if isinstance(result, str):
                texts = [f"Not analysed. {result}"]
            else:
                texts = result.warnings + self.analysis.exclusion_warnings(result.events, place)
            warnings += [f"{name}: {text}" if name else text for text in texts]
        return warnings


def _as_one_run(
    live: LiveRun, results: Sequence[Outcome | str], tracked_s: Sequence[Sequence[float]]
) -> Outcome:
    """The events of a run's recordings, with the live ones from the times that none of them covers."""
    outcomes = [result for result in results if isinstance(result, Outcome)]
    spans_s = [outcome.span_s for outcome in outcomes]
    events = [event for outcome in outcomes for event in outcome.events]
    recorded_ids = {event.id for event in events}
    events += [
        event
        for event in live.events
        if event.id not in recorded_ids and not any(first <= event.time_s <= last for first, last in spans_s)
    ]
    warnings = [*live.warnings, *(text for outcome in outcomes for text in outcome.warnings)]
    warnings += [f"{cause} Its live events are used." for cause in results if isinstance(cause, str)]
    return Outcome(
        path=Path(LIVE_NAME),
        settings=outcomes[0].settings if outcomes else live.settings,
        events=sorted(events, key=lambda event: event.time_s),
        duration_s=live.span_s[1] - live.span_s[0],
        samples=live.samples,
        lost_samples=live.lost_samples,
        threshold=outcomes[0].threshold if outcomes else None,
        warnings=list(dict.fromkeys(warnings)),
        span_s=live.span_s,
        tracked_s=[(start_s, end_s) for start_s, end_s in tracked_s] or [live.span_s],
        log=list(live.log),
        log_noise=outcomes[0].log_noise if outcomes else (),
        overviews=tuple(trace for outcome in outcomes for trace in outcome.overviews),
    )
