"""The latest result of each file of an analysis, for the window."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from app.analysis.inputs import open_file
from app.analysis.options import Options
from app.analysis.outcome import Outcome, Progress, analyse
from app.analysis.review import Review, review
from app.analysis.saved import Source
from app.engine.history import History

_MOST_REVIEWS = 6  # each keeps a dozen temporary files open, and over 100 bytes of disk for each sample


class Shelf:
    """Every file keeps its events, but only a few their curves. Another is analysed again to be drawn."""

    def __init__(self) -> None:
        self._results: dict[Path, tuple[Options, Outcome | str]] = {}  # the oldest first

    def is_current(self, source: Source) -> bool:
        """Whether it has been tried with the options that it has now."""
        return source.path in self._results and self._results[source.path][0] == source.options

    def result(self, source: Source) -> Outcome | str:
        """The outcome, or why there is none."""
        return self._results[source.path][1] if source.path in self._results else "Its turn has not come."

    def review(self, source: Source) -> Review | None:
        result = self.result(source)
        return result if self.is_current(source) and isinstance(result, Review) else None

    def job(self, source: Source) -> Callable[[Progress], Outcome]:
        """The work of analysing a file, for another thread."""
        has_room = len(self._reviewed) < _MOST_REVIEWS

        def work(progress: Progress) -> Outcome:
            opened = open_file(source.path, source.options)
            if has_room:
                return review(opened, progress)
            return _without_samples(analyse(opened, progress, history=History(len(opened.settings.modes))))

        return work

    def put(self, path: Path, options: Options, result: Outcome | str) -> None:
        self._results.pop(path, None)
        self._results[path] = options, result
        for old in self._reviewed[:-_MOST_REVIEWS]:
            old_options, outcome = self._results[old]
            assert isinstance(outcome, Outcome)
            self._results[old] = old_options, _without_samples(outcome)

    @property
    def _reviewed(self) -> list[Path]:
        return [path for path, (_, result) in self._results.items() if isinstance(result, Review)]


def _without_samples(outcome: Outcome) -> Outcome:
    return Outcome(
        **{one.name: getattr(outcome, one.name) for one in fields(Outcome) if one.name != "excerpt"}
    )
