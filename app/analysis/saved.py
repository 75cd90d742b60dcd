"""The user's work on a run or on files: one object, which the window edits and the command line reads."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, Field, field_serializer, field_validator, model_validator

from akfcore.errors import InputError
from akfcore.mass import Device, Segment, Selection
from akfcore.params import Params
from akfcore.results import Event
from app.analysis.moved import find_again, signature
from app.analysis.options import Options
from app.recording import Curve, Note, Recording, is_recording
from app.settings import Settings
from app.targets import write_file
from drivers.files.text import open_binary

SUFFIX = ".nemscope"
FORMAT = "NEMScope analysis"
FORMAT_VERSION = 1
_WORK = {"sample", "selection", "exclusions", "segments", "notes", "view"}


class Source(Params):
    """A file, and what the user has said about it. Among several, a recording may have its own `device`.

    Among several, `name` is what its segments and its events know it by.
    `changed` says, after opening, that the file is not the one with which the analysis was saved.
    """

    path: Path
    options: Options = Options()
    device: Device | None = None
    name: str = ""
    changed: bool = Field(False, exclude=True)

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.path, *self.options.mode_files

    def with_paths(self, paths: Sequence[Path]) -> Self:
        return self.replace(path=paths[0], options=replace(self.options, mode_files=tuple(paths[1:])))

    @field_serializer("options", mode="wrap")
    def _only_what_is_stated(self, options: Options, serialise: Any) -> Any:
        """A rig file overrides only the values that it states, so its defaults must stay out."""
        values = serialise(options)
        if options.config:
            stated = options.config.model_dump(mode="json", exclude_unset=True)
            values["config"] = stated | {"format_version": options.config.format_version}
        return values


class LiveRun(Params):
    """What is left of a run that was not recorded, or only in part: its events and its log."""

    settings: Settings
    events: tuple[Event, ...] = ()
    span_s: tuple[float, float] = (0.0, 0.0)
    samples: int = 0
    lost_samples: int = 0
    warnings: tuple[str, ...] = ()
    log: tuple[Note, ...] = ()

    # The events of a log of shifts have NaN for the resonance.
    model_config = ConfigDict(allow_inf_nan=True)


class Exclusion(Params):
    """An event that the user has left out. It is known by its onset, since other settings renumber events.

    `source` is the place of its file among the sources.
    """

    event_id: int
    time_s: float
    within_s: float
    source: int = 0

    @classmethod
    def of(cls, event: Event, source: int = 0) -> Self:
        # An onset is uncertain by no more than the time that its detection took.
        within_s = abs(event.detected_at_s - event.time_s)
        return cls(event_id=event.id, time_s=event.time_s, within_s=within_s, source=source)


class Remark(Params):
    """One of the user's notes, at a time of the run. `source` is the place of its file among the sources."""

    time_s: float
    text: str
    source: int = 0


class Analysis(Params):
    """With `live`, the sources are recordings of parts of that run, and all count as source 0.

    `view` says how the spectrum is shown and what is subtracted from it, in plain JSON values.
    """

    sample: str = ""
    sources: tuple[Source, ...] = ()
    live: LiveRun | None = None
    device: Device = Device()
    selection: Selection = Selection()
    exclusions: tuple[Exclusion, ...] = ()
    segments: tuple[Segment, ...] = ()
    notes: tuple[Remark, ...] = ()
    curves: tuple[Curve, ...] = ()
    view: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)

    model_config = ConfigDict(ser_json_inf_nan="constants")

    @field_validator("selection")
    @classmethod
    def _without_ids(cls, selection: Selection) -> Selection:
        """Ids may name other events next time. `exclusions` is the place for them."""
        return selection.replace(excluded=(), excluded_in=())

    @model_validator(mode="after")
    def _names_its_sources(self) -> Self:
        places = {one.source for one in self.exclusions} | {note.source for note in self.notes}
        if not places <= set(range(len(self.names))):
            raise InputError("An exclusion or a note belongs to a file that is not among the sources.")
        return self

    @property
    def names(self) -> list[str]:
        """One for each clock. Separate files each have their own. A lone file or a live run has no name."""
        if self.live or len(self.sources) < 2:
            return [""]
        distinct = len({source.path.name for source in self.sources}) == len(self.sources)
        return [one.name or (one.path.name if distinct else str(one.path)) for one in self.sources]

    @property
    def parts(self) -> tuple[Segment, ...]:
        """What a spectrum can show alone, overlay or subtract: the segments, and each of several files."""
        return *self.segments, *(Segment.whole(name) for name in self.names if name)

    @property
    def devices(self) -> dict[str, Device]:
        """By name, what each file is weighed with."""
        if self.names == [""]:
            return {"": self.device}
        return {name: one.device or self.device for name, one in zip(self.names, self.sources, strict=True)}

    @property
    def warnings(self) -> list[str]:
        return [
            f"{source.path} has changed since the analysis was saved. Check that it is the same measurement."
            for source in self.sources
            if source.changed
        ]

    def find_excluded(self, events: Sequence[Event], source: int = 0) -> dict[Exclusion, Event | None]:
        """For each of a source's exclusions the event that it means, or None if there is none now."""
        found: dict[Exclusion, Event | None] = {one: None for one in self.exclusions if one.source == source}
        if found and events:
            times_s = np.array([event.time_s for event in events])
            for exclusion in found:
                nearest = events[int(np.abs(times_s - exclusion.time_s).argmin())]
                within_s = max(exclusion.within_s, Exclusion.of(nearest).within_s)
                if abs(nearest.time_s - exclusion.time_s) <= within_s:
                    found[exclusion] = nearest
        return found

    def excluded_ids(self, events: Sequence[Event], source: int = 0) -> frozenset[int]:
        return frozenset(event.id for event in self.find_excluded(events, source).values() if event)

    def exclusion_warnings(self, events: Sequence[Event], source: int = 0) -> list[str]:
        times = [
            f"{one.time_s:.6g} s" for one, event in self.find_excluded(events, source).items() if not event
        ]
        if not times:
            return []
        return [f"An event was excluded at {', '.join(times)}, where these settings find none."]

    def excluding(self, events: Iterable[Event], source: int = 0) -> Self:
        """With exactly these events of that source left out."""
        others = [one for one in self.exclusions if one.source != source]
        own = [Exclusion.of(event, source) for event in sorted(events, key=lambda event: event.time_s)]
        return self.replace(exclusions=others + own)

    def work(self) -> dict[str, Any]:
        """What a recording keeps of this. Its journal has the device and the curves already."""
        return self.model_dump(mode="json", include=_WORK)


def is_analysis(path: str | Path) -> bool:
    with open_binary(Path(path)) as stream:
        return Path(path).suffix.lower() == SUFFIX or f'"format": "{FORMAT}"'.encode() in stream.read(100)


def open_analysis(path: str | Path) -> Analysis:
    """A saved analysis; a recording with all that was set while it ran; or a fresh start on a trace."""
    path = Path(path)
    if is_analysis(path):
        return _load(path)
    fresh = Analysis(sources=[Source(path=path)])
    if not is_recording(path):
        return fresh
    recording = Recording(path)
    analysis = fresh.replace(device=recording.settings.device, curves=recording.curves, **recording.work)
    logged = [Remark(time_s=note.time_s, text=note.text) for note in recording.notes if note.level == "note"]
    return analysis.replace(
        notes=sorted({*analysis.notes, *logged}, key=lambda note: (note.time_s, note.text))
    )


def save_analysis(analysis: Analysis, path: str | Path, overwrite: bool = True) -> None:
    """The file's own folder is noted too, so that its sources are found if they move along with it."""
    path = Path(path)
    sources = [source.with_paths([one.resolve() for one in source.paths]) for source in analysis.sources]
    head = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "folder": str(path.resolve().parent),
        "signatures": {_key(one): signature(one) for source in sources for one in source.paths},
    }
    values = analysis.replace(sources=sources).model_dump(mode="json")
    # One key to a line: indenting a night's events would take seconds.
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (head | values).items()]
    write_file(path, "{\n" + ",\n".join(lines) + "\n}\n", overwrite=overwrite)


def _load(path: Path) -> Analysis:
    with open_binary(path) as stream:
        content = stream.read()
    try:
        values = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is damaged ({error}). If it was copied, copy it again.") from None
    if not isinstance(values, dict) or values.pop("format", None) != FORMAT:
        raise InputError(f"{path.name} is not a saved analysis: `nemscope analyze FILE --save` makes one.")
    version = values.pop("format_version", None)
    if version != FORMAT_VERSION:
        raise InputError(f"{path.name} has format {version}, from a newer NEMScope: update this one.")
    old_folder, signatures = values.pop("folder", ""), values.pop("signatures", {})
    if not isinstance(old_folder, str) or not isinstance(signatures, dict):
        raise InputError(f"{path.name} is damaged: its folder or its signatures have been edited.")
    try:
        analysis = Analysis(**values)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    folder, sources = path.resolve().parent, []
    for source in analysis.sources:
        found = [find_again(one, signatures.get(_key(one)), old_folder, folder) for one in source.paths]
        moved = source.with_paths([place for place, _ in found])
        sources.append(moved.replace(changed=any(changed for _, changed in found)))
    view = dict(analysis.view)
    for key in ("blank", "overlay"):
        # The name of a segment leads to no file, and stays as it is.
        if isinstance(text := view.get(key), str) and all(text != part.name for part in analysis.parts):
            place, _ = find_again(Path(text), None, old_folder, folder)
            view[key] = str(place) if place != Path(text) else text
    return analysis.replace(sources=sources, view=view)


def _key(path: Path) -> str:
    """The same on every system."""
    return str(path).replace("\\", "/")
