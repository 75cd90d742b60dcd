"""A run's particles with the time that it covers, from which spectra at a known exposure are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from akfcore.errors import InputError
from akfcore.mass import Device, Particle, Segment, Selection, Spectrum, weigh_all
from akfcore.results import Event
from app.analysis import Options, analyse, open_file
from app.analysis.gather import gather
from app.analysis.outcome import Progress
from app.analysis.pool import Pool
from app.analysis.saved import is_analysis

Span = tuple[float, float]


@dataclass(frozen=True)
class Run:
    """`spans_s` has the stretches of time that were tracked, by the particles' source."""

    particles: Sequence[Particle]
    spans_s: Mapping[str, Sequence[Span]]

    def spectrum(self, selection: Selection, name: str = "") -> Spectrum:
        chosen_s = [spans_s for source, spans_s in self.spans_s.items() if selection.source in ("", source)]
        return Spectrum(self.particles, selection, sum(map(selection.exposure_s, chosen_s)), name)

    def segment(self, selection: Selection, segment: Segment) -> Spectrum:
        return self.spectrum(selection.during(segment), segment.name)


@dataclass(frozen=True)
class OtherFile:
    """The events of a file that is overlaid or subtracted. It is taken to be of the same device."""

    name: str
    events: Sequence[Event]
    spans_s: Sequence[Span]
    warnings: Sequence[str] = ()
    _weighed: dict[Device, list[Particle]] = field(default_factory=dict, repr=False, compare=False)

    def spectrum(self, device: Device, selection: Selection) -> Spectrum:
        """The whole file, with the selection's filters. Its times and exclusions belong to the other run."""
        if device not in self._weighed:
            self._weighed.clear()
            self._weighed[device] = weigh_all(self.events, device)
        filters = selection.during(None).replace(excluded=(), excluded_in=())
        return Run(self._weighed[device], {"": self.spans_s}).spectrum(filters, self.name)


def for_calibration(particles: Sequence[Particle], selection: Selection) -> tuple[list[Event], Selection]:
    """The events of the chosen file that are not excluded, and the rest of the selection.

    Events outside its times stay, since the device's mass is counted from the first of them.
    """
    events = [one.event for one in particles if selection.reason(one) not in ("excluded", "other file")]
    return events, selection.replace(excluded=(), excluded_in=(), source="")


def find_segment(text: str, segments: Sequence[Segment]) -> Segment | None:
    """The segment of that name, or the range of times that the text gives as FROM,TO."""
    if named := next((segment for segment in segments if segment.name == text), None):
        return named
    try:
        start_s, end_s = map(float, text.split(","))
        return Segment(name=f"{start_s:g} to {end_s:g} s", start_s=start_s, end_s=end_s)
    except (ValueError, InputError):
        return None


def read_other_file(path: Path, options: Options, progress: Progress = lambda _: None) -> OtherFile:
    """A saved analysis keeps its own settings. Any other file is read with `options`, as the main one is."""
    analysis = gather([path], Options() if is_analysis(path) else replace(options, mode_files=()))
    if len(analysis.names) > 1:
        raise InputError(f"{path.name} holds several files: compare with one of them.")
    if not (analysis.sources or analysis.live):
        raise InputError(f"{path.name} holds no run: compare with another file.")
    pool = Pool.of(
        analysis, [analyse(open_file(one.path, one.options), progress) for one in analysis.sources]
    )
    selection = pool.selection
    events = [one.event for one in pool.unweighed if selection.reason(one) != "excluded"]
    return OtherFile(
        path.name, events, pool.tracked_s[""], [f"{path.name}: {text}" for text in pool.warnings]
    )
