"""Events and spectra as CSV, and their plots as PNG or SVG. Each writer replaces any file at its path."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError
from akfcore.mass import Particle, Selection, Spectrum, event_rows
from akfcore.mass.spectrum import Range
from akfcore.mass.units import da_per, format_mass
from akfcore.results import Event

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POSITION_LABEL = "Position from the clamp (fraction of length)"
_BLUE, _ORANGE = "#0072b2", "#d55e00"
_MOST_PEAK_LABELS = 8


@dataclass(frozen=True)
class Display:
    """How a spectrum is shown. A unit or a range that is None is chosen to suit the masses."""

    unit: str | None = None
    histogram: bool = False
    range_da: Range | None = None

    def __post_init__(self) -> None:
        da_per(self.unit or "Da")

    def curve(self, spectrum: Spectrum) -> tuple[NDArray[np.float64], NDArray[Any], str]:
        """Masses or bin edges in the unit, the heights, and the span of mass that a height counts."""
        unit = self.unit or spectrum.unit
        scale = da_per(unit)
        if self.histogram:
            edges, counts = spectrum.histogram(self.range_da, unit)
            return edges / scale, counts, f"{(edges[1] - edges[0]) / scale:.3g} {unit}"
        mass, density = spectrum.density(self.range_da)
        return mass / scale, density * scale, unit


def write_events(path: Path, particles: Sequence[Particle], selection: Selection) -> None:
    """Every event, with the reason why any is left out of the spectrum."""
    rows = event_rows(particles, selection)
    # A run with no events still gets its headings.
    headings = (rows or event_rows([Particle(Event(0, 0, 0, (0,), (0,), (0,)))]))[0]
    _write_csv(path, {name: [row[name] for row in rows] for name in headings})


def write_spectrum(path: Path, spectrum: Spectrum, display: Display) -> None:
    unit, name = display.unit or spectrum.unit, spectrum.label.lower().replace(" ", "_")
    x, y, _ = display.curve(spectrum)
    if display.histogram:
        _write_csv(path, {f"{name}_from_{unit}": x[:-1], f"{name}_to_{unit}": x[1:], "count": y})
    else:
        _write_csv(path, {f"{name}_{unit}": x, f"particles_per_{unit}": y})


def write_spectrum_plot(path: Path, spectrum: Spectrum, display: Display) -> None:
    unit = display.unit or spectrum.unit
    scale, axes = da_per(unit), _axes(spectrum, display)
    x, y, per = display.curve(spectrum)
    if display.histogram:
        axes.stairs(y, x, fill=True, color=_BLUE)
    else:
        axes.plot(x, y, color=_BLUE, linewidth=1)
        axes.fill_between(x, y, color=_BLUE, alpha=0.25, linewidth=0)
    axes.set(xlabel=f"{spectrum.label} ({unit})", ylabel=f"Particles per {per}")
    axes.set(xlim=(x[0], x[-1]), ylim=(0, 1.12 * y.max() or 1))
    in_view = [peak for peak in spectrum.peaks if x[0] < peak.centre_da / scale < x[-1]]
    shown = sorted(in_view, key=lambda peak: -peak.count)[:_MOST_PEAK_LABELS]
    # Numbers keep close peaks apart, where labels beside them would overlap.
    for number, peak in enumerate(sorted(shown, key=lambda peak: peak.centre_da), 1):
        label = (
            f"{number}:  {format_mass(peak.centre_da, peak.centre_sigma_da, unit)}, {peak.count} particles"
        )
        axes.axvline(
            peak.centre_da / scale, ymax=0.94, color=_ORANGE, linewidth=0.7, dashes=(4, 3), label=label
        )
        axes.text(
            peak.centre_da / scale, 0.95, str(number), ha="center", transform=axes.get_xaxis_transform()
        )
    if shown:
        axes.figure.legend(loc="outside lower center", ncols=2, frameon=False, handlelength=0, fontsize=9)
    _save(path, axes)


def write_position_plot(path: Path, spectrum: Spectrum, display: Display) -> None:
    unit = display.unit or spectrum.unit
    scale, axes = da_per(unit), _axes(spectrum, display)
    position = np.array([particle.position for particle in spectrum.particles], np.float64)
    sigma = np.array([particle.mass_sigma_da for particle in spectrum.particles], np.float64) / scale
    flagged = np.array([particle.doubtful for particle in spectrum.particles], np.bool_)
    for chosen, colour, marker, name in (
        (~flagged, _BLUE, "o", "Particle"),
        (flagged, _ORANGE, "^", "Flagged"),
    ):
        if chosen.any():
            x, y = position[chosen], spectrum.masses_da[chosen] / scale
            axes.vlines(x, y - sigma[chosen], y + sigma[chosen], color=colour, linewidth=0.5, alpha=0.3)
            axes.plot(x, y, marker, color=colour, markersize=2.5, label=f"{name}, ± 1 sigma")
    if np.isfinite(position).any():
        axes.figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    elif spectrum.particles:
        axes.text(0.5, 0.5, "One mode gives no position.", ha="center", transform=axes.transAxes)
    axes.set(xlabel=POSITION_LABEL, ylabel=f"{spectrum.label} ({unit})")
    axes.set_ylim(*np.divide(display.range_da or spectrum.range_da, scale))
    _save(path, axes)


def image_format(path: Path) -> str:
    if path.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"Cannot export a plot as {path.name}: end the name in .png or .svg.")
    return path.suffix.lower()[1:]


def _axes(spectrum: Spectrum, display: Display) -> "Axes":
    from matplotlib.figure import Figure  # slow to import; with no pyplot it needs no display

    axes = Figure(figsize=(7, 4.2), layout="constrained").add_subplot()
    axes.set_title(spectrum.describe(display.range_da), loc="left", fontsize=9, wrap=True)
    axes.ticklabel_format(useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _save(path: Path, axes: "Axes") -> None:
    cast("Figure", axes.figure).savefig(path, format=image_format(path), dpi=200)


def _write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value
