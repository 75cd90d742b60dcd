"""The report's figures of the run itself: the trace, the events in time, sweeps and Allan curves."""

from collections.abc import Iterator, Sequence

import numpy as np

from akfcore.mass import Particle
from app.analysis.outcome import Outcome
from app.analysis.pool import Pool
from app.analysis.saved import Analysis
from app.engine.history import Trace
from app.figures import Line, Panel
from app.quantity import format_quantity, si_scale
from app.recording import Curve

_MOST_TRACES = 12  # of the first files. Each adds about 100 kB to the page
_ORIGIN_POINTS = 20  # the very first estimate is a poor one
_MOST_CURVES = 6  # the latest, of each kind and mode: as many as there are colours


def of_run(pool: Pool, particles: Sequence[Particle]) -> Iterator[tuple[str, list[Panel]]]:
    """Each figure's title, and its panels."""
    analysis = pool.analysis
    overviews = [(name, run, trace) for name, run in pool.outcomes.items() for trace in run.overviews]
    for name, run, trace in overviews[:_MOST_TRACES]:
        yield f"Resonance: {name}" if name else "Resonance", _trace(trace, _marks(analysis, name, run))
    if particles:
        yield "Events in time", _shifts(particles)
    for kind, title, panels in (("sweep", "Sweeps", _sweeps), ("allan", "Allan deviation", _allan)):
        of_kind = [curve for curve in analysis.curves if curve.kind == kind]
        for mode in sorted({curve.info.get("mode", 0) for curve in of_kind}):
            curves = [curve for curve in of_kind if curve.info.get("mode", 0) == mode]
            latest = f" (the last {_MOST_CURVES} of {len(curves)})" if len(curves) > _MOST_CURVES else ""
            yield f"{title} of mode {mode + 1}{latest}", panels(curves[-_MOST_CURVES:])


def _marks(analysis: Analysis, name: str, run: Outcome) -> list[tuple[float, str]]:
    marks = [(note.time_s, note.text) for note in analysis.notes if analysis.names[note.source] == name]
    marks += [(note.time_s, note.text) for note in run.log if note.level == "change"]
    for segment in analysis.segments:
        if segment.source in ("", name):
            marks += [(segment.start_s, segment.name), (segment.end_s, "")]
    return marks


def _trace(trace: Trace, marks: list[tuple[float, str]]) -> list[Panel]:
    """The estimate of each mode, counted from its first value, since a jump is a millionth of it."""
    marks = [(time_s, text) for time_s, text in marks if trace.time_s[0] <= time_s <= trace.time_s[-1]]
    panels = []
    for index, estimate_hz in enumerate(trace.estimate_hz):
        known_hz = estimate_hz[np.isfinite(estimate_hz)]
        origin_hz = round(np.median(known_hz[:_ORIGIN_POINTS])) if known_hz.size else 0
        panels.append(
            Panel(
                "Time (s)",
                "Change (Hz)",
                [Line(trace.time_s, estimate_hz - origin_hz, colour=index)],
                marks if index == 0 else [(time_s, "") for time_s, _ in marks],
                title=f"Mode {index + 1}, from {origin_hz:,} Hz",
            )
        )
    return panels


def _shifts(particles: Sequence[Particle]) -> list[Panel]:
    sources = list(dict.fromkeys(particle.source for particle in particles))
    panels = []
    for index in range(max(len(particle.event.shift_hz) for particle in particles)):
        lines = []
        for number, source in enumerate(sources):
            events = [p.event for p in particles if p.source == source and index < len(p.event.shift_hz)]
            time_s, shift_hz, sigma_hz = np.reshape(
                [(event.time_s, event.shift_hz[index], event.sigma_hz[index]) for event in events], (-1, 3)
            ).T
            label = source if index == 0 and len(sources) <= _MOST_CURVES else ""
            colour = number if len(sources) > 1 else index
            lines.append(
                Line(time_s, shift_hz, label, colour, "points", shift_hz - sigma_hz, shift_hz + sigma_hz)
            )
        panels.append(Panel("Time (s)", "Shift (Hz)", lines, title=f"Mode {index + 1}, ± 1 sigma"))
    return panels


def _sweeps(curves: Sequence[Curve]) -> list[Panel]:
    signals_v = [curve.columns["x"] + 1j * curve.columns["y"] for curve in curves]
    per_hz, hz_prefix = si_scale(curves[-1].columns["frequency_hz"].max(initial=0), "Hz")
    per_v, v_prefix = si_scale(np.nan_to_num(abs(signals_v[-1])).max(initial=0), "V")
    amplitudes, phases = [], []
    for number, (curve, signal_v) in enumerate(zip(curves, signals_v, strict=True)):
        frequency = curve.columns["frequency_hz"] * per_hz
        drive = f", {format_quantity(curve.info['drive_v'], 'V')}" if curve.info.get("drive_v") else ""
        amplitudes.append(Line(frequency, abs(signal_v) * per_v, f"At {curve.time_s:.1f} s{drive}", number))
        phases.append(Line(frequency, np.angle(signal_v, deg=True), "", number, "points"))
    x_label = f"Frequency ({hz_prefix}Hz)"
    return [Panel(x_label, f"Amplitude ({v_prefix}V)", amplitudes), Panel(x_label, "Phase (°)", phases)]


def _allan(curves: Sequence[Curve]) -> list[Panel]:
    lines = [
        Line(
            curve.columns["tau_s"],
            curve.columns["deviation_hz"],
            f"At {curve.time_s:.1f} s",
            number,
            "points",
            curve.columns.get("low_hz"),
            curve.columns.get("high_hz"),
        )
        for number, curve in enumerate(curves)
    ]
    return [Panel("Averaging time (s)", "Allan deviation (Hz)", lines, log_x=True, log_y=True)]
