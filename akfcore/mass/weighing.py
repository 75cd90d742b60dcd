"""From events to particles: a point mass m at x shifts mode n by Δf/f = −(m / 2M)·φn(x)²."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from akfcore.mass import posterior, shapes
from akfcore.mass.device import Device
from akfcore.mass.particle import Particle
from akfcore.mass.posterior import Floats, Posterior
from akfcore.mass.units import KG_PER_DA
from akfcore.results import Event

_BATCH = 128
_CLAMP_MARGIN = {"clamped-beam": 0.2, "cantilever": 0.25, "string": 0.15}
_MISFIT_CHI2 = {1: 10.83, 2: 13.82, 3: 16.27}  # by degrees of freedom: noise exceeds it once in 1000
_MAX_SCORE = 1e7
# Below this frequency, or beyond this fractional shift, a log must be one of offsets.
_LOWEST_RESONANCE_HZ = 1e3
_LARGEST_SHIFT = 0.1
_RATIO_TOLERANCE = 1.5  # tension alone takes a beam's f2/f1 from 2.76 to 2


def weigh(event: Event, device: Device) -> Particle:
    """The event's mass, position and flags. With a device that cannot weigh, the mass is None."""
    return weigh_all([event], device)[0]


def weigh_all(events: Iterable[Event], device: Device, source: str = "") -> list[Particle]:
    """One particle for each event, in order. This is several times quicker than `weigh` on each."""
    particles: list[Particle] = []
    for (modes, fault), group in groupby(events, lambda event: (len(event.shift_hz), _fault(event))):
        alike = list(group)
        if device.obstacle(modes):
            particles += (Particle(event, flags=event.flags, source=source) for event in alike)
        elif fault:
            particles += (Particle(event, flags=(*event.flags, fault), source=source) for event in alike)
        else:
            for start in range(0, len(alike), _BATCH):
                particles += _weigh_batch(alike[start : start + _BATCH], device, source)
    return particles


def mass_warnings(particles: Sequence[Particle], device: Device) -> list[str]:
    """What a user who asked for masses must know about these."""
    if not particles or (device.geometry is None and device.total_mass_kg is None):
        return []
    if obstacle := device.obstacle(len(particles[-1].event.shift_hz)):
        return [obstacle]
    counts = Counter(flag for particle in particles for flag in particle.flags)
    warnings = []
    if counts["no-frequency"]:
        warnings.append(
            f"{counts['no-frequency']} of {len(particles)} events have no mass, because their frequency "
            "looks like an offset from the resonance. A mass needs the resonance itself: give f0."
        )
    frequencies_hz = particles[-1].event.before_hz
    if all(frequency_hz >= _LOWEST_RESONANCE_HZ for frequency_hz in frequencies_hz):
        warnings += _ratio_warnings(frequencies_hz, device)
    if counts["lower-bound"]:
        warnings.append("With one mode each mass is a lower bound. Track a second mode, or state a position.")
    if counts["misfit"] > max(2, len(particles) / 5):
        warnings.append(
            f"{counts['misfit']} of {len(particles)} events fit no point mass: "
            "check the geometry, the mode numbers and each mode's Q."
        )
    return warnings


def _ratio_warnings(frequencies_hz: Sequence[float], device: Device) -> Iterator[str]:
    assert device.geometry
    first, *others = device.mode_numbers
    for number, frequency_hz in zip(others, frequencies_hz[1:], strict=False):
        ratio = frequency_hz / frequencies_hz[0]
        ideal = shapes.relative_frequency(device.geometry, number) / shapes.relative_frequency(
            device.geometry, first
        )
        if not 1 / _RATIO_TOLERANCE < ratio / ideal < _RATIO_TOLERANCE:
            yield (
                f"Mode {number} is at {ratio:.3g} times the frequency of mode {first}, where a "
                f"{device.geometry} has {ideal:.3g}: check the geometry and the mode numbers."
            )


def _fault(event: Event) -> str | None:
    modes = zip(event.shift_hz, event.sigma_hz, event.before_hz, strict=True)
    measured = [
        (shift, before) for shift, sigma, before in modes if math.isfinite(shift) and 0 < sigma < math.inf
    ]
    if not any(shift for shift, _ in measured):
        return "unmeasured"
    if all(
        max(_LOWEST_RESONANCE_HZ, abs(shift) / _LARGEST_SHIFT) <= f_hz < math.inf for shift, f_hz in measured
    ):
        return None
    return "no-frequency"


def _weigh_batch(events: Sequence[Event], device: Device, source: str) -> Iterator[Particle]:
    assert device.geometry
    assert device.total_mass_kg
    scores, weights = _scores(events)
    rose = (scores * np.abs(scores)).sum(axis=0) < 0
    scores = np.where(rose, -scores, scores)
    modes = len(scores)
    fit = _fit(scores, weights, device)
    freedom = max(1, modes - (2 if device.position is None else 1))
    misfit = fit.chi2 > _MISFIT_CHI2[freedom]
    if misfit.any():
        # The sigmas do not explain these shifts, so widen them until they do.
        widening = np.where(misfit, np.sqrt(fit.chi2 / freedom), 1)
        fit = _fit(scores / widening, weights / widening, device)
    from_clamp = (
        fit.position if device.geometry == "cantilever" else np.minimum(fit.position, 1 - fit.position)
    )
    marks = {
        "ambiguous": fit.ambiguous,
        "near-clamp": from_clamp < _CLAMP_MARGIN[device.geometry],
        "desorption": rose,
        "misfit": misfit,
    }
    basis = ("stated-position",) if device.position is not None else ("lower-bound",) if modes == 1 else ()
    da_per_load = 2 * device.total_mass_kg / KG_PER_DA
    mass_da = np.where(rose, -da_per_load, da_per_load) * fit.load
    sigma_da = np.hypot(da_per_load * fit.load_sigma, device.mass_uncertainty * mass_da)
    to_da = np.array([1, da_per_load, da_per_load])
    for i, event in enumerate(events):
        yield Particle(
            event,
            float(mass_da[i]),
            float(sigma_da[i]),
            _or_none(from_clamp[i]),
            _or_none(fit.position_sigma[i]),
            (*event.flags, *basis, *(flag for flag, marked in marks.items() if marked[i])),
            source,
            device.mass_uncertainty,
            fit.components[i] * to_da,
        )


def _scores(events: Sequence[Event]) -> tuple[Floats, Floats]:
    """−shift/sigma and frequency/sigma, as (modes, events). A mode with no measurement has no weight."""
    shift, sigma, before = np.array([(e.shift_hz, e.sigma_hz, e.before_hz) for e in events]).transpose(
        1, 2, 0
    )
    measured = np.isfinite(shift) & np.isfinite(sigma) & (sigma > 0)
    shift, before = np.where(measured, shift, 0), np.where(measured, before, 0)
    sigma = np.maximum(np.where(measured, sigma, 1), np.abs(shift).max(axis=0) / _MAX_SCORE)
    return -shift / sigma, before / sigma


def _fit(scores: Floats, weights: Floats, device: Device) -> Posterior:
    assert device.geometry
    numbers = device.mode_numbers[: len(scores)]
    response = partial(shapes.response, device.geometry, numbers)
    if device.position is not None:
        return posterior.at_position(scores, weights, response(device.position), device.position)
    if len(numbers) == 1:
        antinode = np.array([shapes.greatest_response(device.geometry, numbers[0])])
        return posterior.at_position(scores, weights, antinode, math.nan)
    return posterior.over_positions(scores, weights, response, shapes.span(device.geometry))


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
