"""The mass spectrum: the sum of the particles' mass densities, its histogram and its peaks."""

import copy
import math
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from akfcore.errors import InputError
from akfcore.mass.loads import Floats
from akfcore.mass.particle import Particle
from akfcore.mass.peaks import Blank, Peak, find_peaks
from akfcore.mass.selection import Selection
from akfcore.mass.units import da_per, unit_for

Range = tuple[float, float]

_POINTS = (500, 4000)
_MAX_BINS = 200
_WELL_KNOWN = 0.2
_WIDTHS_PER_OCTAVE = 4
_REASON_WORDS = {
    "time": "at other times",
    "other file": "in other files",
    "no mass": "with no mass",
    "position": "at other positions",
    "uncertainty": "too uncertain",
}


class Spectrum:
    """The selected particles, as arrays. `left_out` counts the others, by reason.

    A desorption that is not hidden enters with the magnitude of its mass. `exposure_s` is the time over which
    the particles were collected, which a comparison needs, and `name` stands for the spectrum in one.
    """

    def __init__(
        self,
        particles: Iterable[Particle],
        selection: Selection | None = None,
        exposure_s: float | None = None,
        name: str = "",
    ) -> None:
        selection = selection or Selection()
        self.exposure_s, self.name = exposure_s, name
        self.blank: Spectrum | None = None
        self.particles: list[Particle] = []
        self.left_out: Counter[str] = Counter()
        for particle in particles:
            if reason := selection.reason(particle):
                self.left_out[reason] += 1
            else:
                self.particles.append(particle)
        self.masses_da = np.abs(np.array([particle.mass_da for particle in self.particles], np.float64))
        total_da = np.array([particle.mass_sigma_da for particle in self.particles], np.float64)
        shared = np.array([particle.scale_uncertainty for particle in self.particles], np.float64)
        self._scale_uncertainty = float(shared.max(initial=0))
        # The error of the device's mass moves all particles alike, so it sets no resolution.
        self._scatter_da = np.sqrt(
            np.maximum(total_da**2 - (shared * self.masses_da) ** 2, total_da**2 / 1e12)
        )

    def minus(self, blank: "Spectrum") -> Self:
        """This spectrum, less what the blank would have collected in the same time."""
        self.scale_of(blank)
        net = copy.copy(self)
        net.blank = blank
        vars(net).pop("peaks", None)
        return net

    def scale_of(self, other: "Spectrum") -> float:
        """The factor that brings another spectrum to this one's exposure."""
        for spectrum in (self, other):
            if not spectrum.exposure_s:
                raise InputError(
                    f"Spectra are compared at equal exposure, and {spectrum.name or 'the selection'} has "
                    "none. Choose a range of times within the run."
                )
        assert self.exposure_s
        assert other.exposure_s
        return self.exposure_s / other.exposure_s

    @property
    def label(self) -> str:
        """What the masses are, for an axis."""
        flags = set().union(*{particle.flags for particle in self.particles})
        if "lower-bound" in flags:
            return "Lower bound on mass"
        return "Mass at the stated position" if "stated-position" in flags else "Mass"

    @property
    def unit(self) -> str:
        """The multiple of the dalton in which these masses read best."""
        return unit_for(float(np.median(self.masses_da))) if self.particles else "kDa"

    @cached_property
    def range_da(self) -> Range:
        """A range that holds every well-determined mass. One from near a clamp may be far outside it."""
        if not self.particles:
            return 0.0, 1e6
        known = self._scatter_da < _WELL_KNOWN * self.masses_da
        known |= 2 * known.sum() < known.size
        masses, reach = (
            self.masses_da[known],
            4 * np.minimum(self._scatter_da[known], 2 * self._resolution_da),
        )
        low, high = (masses - reach).min(), (masses + reach).max()
        margin = (high - low) / 20
        return max(float(low - margin), 0.0), float(high + margin)

    @cached_property
    def peaks(self) -> list[Peak]:
        """The species of five particles or more, the lightest first."""
        other = self.blank
        blank = Blank(other.masses_da, other._scatter_da, self.scale_of(other)) if other else None
        return find_peaks(self.masses_da, self._scatter_da, self._scale_uncertainty, blank)

    def density(self, range_da: Range | None = None) -> tuple[Floats, Floats]:
        """Masses in Da, and particles per Da at each. Every particle adds an area of 1."""
        low, high = self._range(range_da)
        mass_da = np.linspace(low, high, int(np.clip(4 * (high - low) / self._resolution_da, *_POINTS)))
        return mass_da, self.density_at(mass_da)

    def density_at(self, mass_da: Floats) -> Floats:
        """The same at given masses, which must be evenly spaced."""
        components = np.concatenate([np.empty((0, 3)), *(particle.components for particle in self.particles)])
        density = _sum_gaussians(mass_da, *components.T)
        return density - self.scale_of(self.blank) * self.blank.density_at(mass_da) if self.blank else density

    def histogram(self, range_da: Range | None = None, unit: str = "Da") -> tuple[Floats, NDArray[Any]]:
        """Bin edges in Da, and the count between each two. A bin is about one sigma, and round in `unit`."""
        low, high = self._range(range_da)
        least = max(min(self._resolution_da / 2, (high - low) / 10), (high - low) / _MAX_BINS)
        decade = da_per(unit) * 10.0 ** math.floor(math.log10(least / da_per(unit)))
        width = next(step * decade for step in (1, 2, 5, 10) if step * decade >= least)
        edges_da = np.arange(math.floor(low / width), math.ceil(high / width) + 1, dtype=np.float64) * width
        return edges_da, self.counts(edges_da)

    def counts(self, edges_da: Floats) -> NDArray[Any]:
        """The count between each two edges. Less a blank, it need not be whole or positive."""
        counts = np.histogram(self.masses_da, edges_da)[0]
        return counts - self.scale_of(self.blank) * self.blank.counts(edges_da) if self.blank else counts

    def describe(self, range_da: Range | None = None) -> str:
        """Accounts for every event, as in "97 of 100 events. Left out: 2 desorption, 1 excluded."."""
        low, high = self._range(range_da)
        if not self.particles and not self.left_out:
            return "No events."
        text = f"{len(self.particles)} of {len(self.particles) + self.left_out.total()} events"
        if outside := np.count_nonzero((self.masses_da < low) | (self.masses_da > high)):
            text += f", {outside} of them off the scale"
        reasons = ", ".join(
            f"{count} {_REASON_WORDS.get(reason, reason)}" for reason, count in self.left_out.most_common()
        )
        text = f"{text}. Left out: {reasons}." if reasons else f"{text}."
        if self.blank:
            name, count = self.blank.name or "the blank", len(self.blank.particles)
            text += f" Subtracted: {name}, which has {count}, scaled by {self.scale_of(self.blank):.3g}."
        return text

    @cached_property
    def _resolution_da(self) -> float:
        return float(np.median(self._scatter_da)) if self.particles else math.inf

    def _range(self, range_da: Range | None) -> Range:
        low, high = range_da or self.range_da
        if not -math.inf < low < high < math.inf:
            raise InputError(f"The range of masses cannot be {low:g} to {high:g} Da: give the lower first.")
        return low, high


def _sum_gaussians(x: Floats, area: Floats, mean: Floats, sigma: Floats) -> Floats:
    """Share each Gaussian between the two nearest of a ladder of widths, and convolve once for each width.

    The cost then hardly depends on the number of Gaussians. The error is below 1% of a Gaussian's height.
    """
    step = x[1] - x[0]
    finest = 0.7 * step  # a narrower Gaussian would slip between the points and lose its area
    near = (mean + 5 * sigma > x[0]) & (mean - 5 * sigma < x[-1])
    area, mean = area[near], mean[near]
    rung = _WIDTHS_PER_OCTAVE * np.log2(np.maximum(sigma[near] / finest, 1))
    below = rung.astype(np.int16)
    total = np.zeros(x.size)
    for level in np.union1d(below, below + 1):
        chosen = np.flatnonzero((below == level) | (below == level - 1))
        width = finest * 2 ** (level / _WIDTHS_PER_OCTAVE)
        total += _blur(x, area[chosen] * (1 - np.abs(rung[chosen] - level)), mean[chosen], width)
    return total


def _blur(x: Floats, area: Floats, mean: Floats, sigma: float) -> Floats:
    step = max(x[1] - x[0], sigma / 8)
    reach = math.ceil(6 * sigma / step)
    grid = x[0] + step * np.arange(-reach, (x[-1] - x[0]) / step + reach + 2)
    place = np.clip((mean - grid[0]) / step, 0, grid.size - 2)
    left = place.astype(np.intp)
    spikes = np.bincount(left, area * (1 + left - place), grid.size)
    spikes += np.bincount(left + 1, area * (place - left), grid.size)
    kernel = np.exp(-((np.arange(-reach, reach + 1) * step / sigma) ** 2) / 2)
    return np.interp(x, grid, np.convolve(spikes, kernel / (kernel.sum() * step), "same"))
