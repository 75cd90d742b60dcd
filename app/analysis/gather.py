"""From files and options to one analysis, to which files can be added."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from akfcore.errors import InputError
from akfcore.mass import Device
from app.analysis.options import Options
from app.analysis.saved import Analysis, Exclusion, Remark, Source, is_analysis, open_analysis
from app.recording import is_recording


def gather(paths: Sequence[Path], options: Options) -> Analysis:
    """What the files hold of the user's work, with `options` over it."""
    analysis = open_analysis(paths[0]) if len(paths) == 1 else with_files(Analysis(), paths)
    if not analysis.sources and replace(options, config=None) != Options():
        raise InputError(
            f"{paths[0].name} holds the events of a run that was not recorded, so they cannot be tracked "
            "afresh: give only the options for masses."
        )
    sources = [
        source.replace(
            options=options.over(source.options), device=source.device and options.device(source.device)
        )
        for source in analysis.sources
    ]
    return analysis.replace(sources=sources, device=options.device(analysis.device))


def with_files(analysis: Analysis, paths: Sequence[Path], options: Options | None = None) -> Analysis:
    """The analysis with more files, and with the work that recordings among them hold.

    Traces are read with `options`. If the analysis can weigh already, its device serves the new files too.
    """
    if analysis.live:
        raise InputError(
            "A live run has one clock, and takes no other files. Open its recording, and add them there."
        )
    known = {path.resolve() for source in analysis.sources for path in source.paths}
    if twice := next((path for path in paths if path.resolve() in known), None):
        raise InputError(f"{twice.name} is in the analysis already, and would count twice.")
    file_names = [path.name for path in (*(source.path for source in analysis.sources), *paths)]
    distinct, calibrated = len(set(file_names)) == len(file_names), analysis.device.can_weigh
    if analysis.sources:
        analysis = _named(analysis)
    for path in paths:
        part, name = _work_in(path, options or Options()), path.name if distinct else str(path)
        own = part.device if part.device.can_weigh and not calibrated else None
        analysis = _joined(analysis, part, part.sources[0].replace(name=name, device=own))
    return analysis


def without_file(analysis: Analysis, place: int) -> Analysis:
    """The analysis with one file less, and without the work that was done on that."""
    if analysis.live or len(analysis.sources) < 2:
        raise InputError("Only one of several separate files can be taken out.")
    analysis, name = _named(analysis), analysis.names[place]
    sources = [source for number, source in enumerate(analysis.sources) if number != place]
    segments = [segment for segment in analysis.segments if segment.source != name]
    selection, device = analysis.selection, analysis.device
    if selection.source == name:
        selection = selection.during(None)
    if len(sources) == 1:  # a lone file has no name, and no device apart from the analysis's
        device, sources = sources[0].device or device, [sources[0].replace(name="", device=None)]
        segments, selection = [one.replace(source="") for one in segments], selection.replace(source="")

    def renumbered(parts: Sequence[Exclusion | Remark]) -> list[Exclusion | Remark]:
        return [one.replace(source=one.source - (one.source > place)) for one in parts if one.source != place]

    return analysis.replace(
        sources=sources,
        device=device,
        selection=selection,
        segments=segments,
        exclusions=renumbered(analysis.exclusions),
        notes=renumbered(analysis.notes),
    )


def _named(analysis: Analysis) -> Analysis:
    """Each file with its name fixed, so that segments go on meaning the same one as files come and go."""
    if len(analysis.sources) > 1:
        named = zip(analysis.sources, analysis.names, strict=True)
        return analysis.replace(sources=[source.replace(name=name) for source, name in named])
    [source], selection = analysis.sources, analysis.selection
    name = source.path.name
    return analysis.replace(
        sources=[source.replace(name=name)],
        segments=[segment.replace(source=name) for segment in analysis.segments],
        selection=selection if selection == selection.during(None) else selection.replace(source=name),
    )


def _work_in(path: Path, options: Options) -> Analysis:
    part, saved = Analysis(sources=[Source(path=path, options=options)]), False
    with suppress(InputError):  # the analysis of that file will say what is wrong with it
        saved = is_analysis(path)
        if not saved and is_recording(path):
            part = open_analysis(path)
    if saved:
        raise InputError(f"{path.name} names its own sources: give it alone.")
    return part


def _joined(analysis: Analysis, part: Analysis, source: Source) -> Analysis:
    place, taken = len(analysis.sources), {segment.name for segment in analysis.segments}
    segments = [
        one.replace(name=f"{one.name} ({source.name})" if one.name in taken else one.name, source=source.name)
        for one in part.segments
    ]
    return analysis.replace(
        sample="; ".join(dict.fromkeys(filter(None, [*analysis.sample.split("; "), part.sample]))),
        sources=[*analysis.sources, source],
        device=part.device if analysis.device == Device() else analysis.device,
        segments=[*analysis.segments, *segments],
        exclusions=[*analysis.exclusions, *(one.replace(source=place) for one in part.exclusions)],
        notes=[*analysis.notes, *(one.replace(source=place) for one in part.notes)],
        curves=[*analysis.curves, *part.curves],
    )
