"""Sweeps as the command line, the window and the report use them: opened, fitted, summed up and saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from akfcore.errors import InputError
from akfcore.sweep import DriveAdvice, Resonance, SweepFit, advise_drive, drive_levels, fit_sweep
from app.analysis.saved import is_analysis, open_analysis
from app.engine.snapshot import SweepData
from app.quantity import format_measured, format_quantity
from app.recording import Curve, is_recording
from app.targets import write_file
from drivers.files.sweep import SweepFile, read_sweep, sweep_as_text

# A column that has more levels than this is a measured value that wavers, and no ladder of drives.
MOST_LEVELS = 20


@dataclass(frozen=True)
class Level:
    """One sweep of a series at rising drive."""

    drive_v: float
    sweep: SweepFile
    fit: SweepFit


def from_measured(data: SweepData) -> SweepFile:
    drive = np.full(data.frequency_hz.size, data.drive_v) if data.drive_v > 0 else None
    return SweepFile(data.frequency_hz, data.signal_v, drive, (), data.overload)


def from_curve(curve: Curve) -> SweepFile:
    """A sweep that a recording or a saved analysis has kept."""
    columns = {name: np.asarray(values, np.float64) for name, values in curve.columns.items()}
    signal_v, drive_v = columns["x"] + 1j * columns["y"], curve.info.get("drive_v") or math.nan
    return from_measured(SweepData(0, columns["frequency_hz"], signal_v, columns["overload"] > 0, drive_v))


def kept_sweeps(path: Path) -> list[Curve] | None:
    """The sweeps in a recording or a saved analysis, oldest first. Any other file gives None."""
    if not (is_analysis(path) or is_recording(path)):
        return None
    curves = [curve for curve in open_analysis(path).curves if curve.kind == "sweep"]
    if not curves:
        raise InputError(
            f"{path.name} holds no sweep. It keeps those that were taken on the same connection."
        )
    return curves


def describe_kept(curve: Curve) -> str:
    frequency_hz, drive_v = np.asarray(curve.columns["frequency_hz"]), curve.info.get("drive_v") or math.nan
    low, high = (format_quantity(end, "Hz", 7) for end in (frequency_hz.min(), frequency_hz.max()))
    return f"mode {curve.info['mode'] + 1}, {low} to {high}, {format_quantity(drive_v, 'V', 3)}"


def open_sweep(path: Path, columns: str | None = None, table: str | None = None) -> SweepFile:
    """A sweep from any file. In a recording, `table` is its number, and the last is the default."""
    curves = kept_sweeps(path)
    if curves is None:
        return read_sweep(path, columns, table)
    numbers = [str(number) for number in range(1, len(curves) + 1)]
    listing = "; ".join(f"{number}: {describe_kept(curve)}" for number, curve in enumerate(curves, 1))
    if table is not None and table not in numbers:
        raise InputError(f"{path.name} has no sweep {table!r}. Give --table one of these numbers. {listing}.")
    sweep = from_curve(curves[int(table or len(curves)) - 1])
    if table is None and len(curves) > 1:
        note = f"{path.name} holds {len(curves)} sweeps, and the last was read. --table picks one. {listing}."
        return replace(sweep, notes=(note,))
    return sweep


def save_sweeps(path: Path, sweeps: Sequence[SweepFile]) -> None:
    """One table that `fit-sweep` reads. Several sweeps must differ in their drive."""
    drives = [sweep.drive for sweep in sweeps if sweep.drive is not None]
    joined = SweepFile(
        np.concatenate([sweep.frequency_hz for sweep in sweeps]),
        np.concatenate([sweep.signal for sweep in sweeps]),
        np.concatenate(drives) if drives else None,
        (),
        np.concatenate([np.broadcast_to(sweep.overload, sweep.signal.shape) for sweep in sweeps]),
    )
    write_file(path, sweep_as_text(joined))


def fit_file(sweep: SweepFile) -> SweepFit:
    """The fit, with the reader's notes among its warnings."""
    fit = fit_sweep(sweep.frequency_hz, sweep.signal, drive=sweep.drive, overload=sweep.overload)
    return replace(fit, warnings=sweep.notes + fit.warnings)


def fit_level(drive_v: float, sweep: SweepFile) -> Level:
    """A level that cannot be fitted, as when all of it is overloaded, gives the reason as its warning."""
    try:
        return Level(drive_v, sweep, fit_file(sweep))
    except InputError as error:
        return Level(drive_v, sweep, SweepFit(warnings=(str(error),)))


def fit_levels(sweep: SweepFile) -> list[Level]:
    """Each level of drive by itself, from the weakest, if the sweep holds several."""
    levels = [] if sweep.drive is None else drive_levels(sweep.drive)
    if sweep.drive is None or not 1 < len(levels) <= MOST_LEVELS:
        return []
    overload = np.broadcast_to(sweep.overload, sweep.signal.shape)
    return [
        fit_level(
            drive_v, SweepFile(sweep.frequency_hz[at], sweep.signal[at], sweep.drive[at], (), overload[at])
        )
        for drive_v, at in levels
    ]


def advise(levels: Sequence[Level]) -> DriveAdvice:
    return advise_drive([(level.drive_v, level.fit) for level in levels])


def summarise(fit: SweepFit) -> dict[str, str]:
    """Each result under its label. It is empty if no resonance was found."""
    if not fit.found:
        return {}
    rows = {
        "Resonance": format_measured(fit.f0_hz, fit.f0_sigma_hz) + " Hz",
        "Q": format_measured(fit.q, fit.q_sigma),
        "Linewidth": format_measured(fit.linewidth_hz, fit.linewidth_hz * fit.q_sigma / fit.q, "Hz"),
        "Pull": format_measured(fit.pull_hz, fit.pull_sigma_hz, "Hz"),
        "Amplitude": format_measured(fit.amplitude_v, fit.amplitude_sigma_v, "V"),
    }
    if fit.has_phase:
        rows |= {
            "Phase": format_measured(fit.phase0_deg, fit.phase0_sigma_deg, "°"),
            "Phase sign": "+1, falling" if fit.phase_sign > 0 else "-1, rising",
            "Background X": format_measured(fit.background_x_v, fit.background_x_sigma_v, "V"),
            "Background Y": format_measured(fit.background_y_v, fit.background_y_sigma_v, "V"),
        }
    if fit.has_phase and fit.background_slope_v_per_hz:
        rows["Its slope"] = format_quantity(fit.background_slope_v_per_hz, "V", 2) + "/Hz"
    if fit.delay_s:
        rows["Delay"] = format_quantity(fit.delay_s, "s", 2)
    rows["Residual"] = f"{100 * fit.residual_v / fit.amplitude_v:.2g}% of the peak"
    if math.isfinite(fit.drift_limit_hz):
        rows["Q assumes"] = f"drift under {format_quantity(fit.drift_limit_hz, 'Hz', 2)}"
    return rows


RESONANCE_HEADINGS = ("Frequency", "Height", "Q")
LEVEL_HEADINGS = ("Drive", "Q", "Pull / width")


def resonance_row(line: Resonance) -> tuple[str, str, str]:
    digits = 2 + max(math.ceil(math.log10(line.q)), 1)  # to a hundredth of the linewidth or so
    q = f"{float(f'{line.q:.2g}'):.0f}" if line.q >= 10 else f"{line.q:.1f}"
    return (
        format_quantity(line.frequency_hz, "Hz", digits),
        format_quantity(line.height_v, "V", 2),
        q if line.resolved else f"> {q}",
    )


def level_row(level: Level) -> tuple[str, str, str]:
    drive, fit = format_quantity(level.drive_v, "V", 3), level.fit
    if not fit.found:
        return drive, "no fit", ""
    return drive, format_quantity(fit.q, "", 4), f"{fit.pull_hz / fit.linewidth_hz:z.2f}"


def summarise_advice(advice: DriveAdvice) -> dict[str, str]:
    onset = format_measured(advice.onset_v, advice.onset_sigma_v, "V")
    return {
        "Bistable from": "no pull seen" if math.isnan(advice.onset_v) else onset,
        "Recommended": format_quantity(advice.recommended_v, "V", 3),
    }
