"""The lanes of the trace and of an event's close-up, made from a stretch of the history."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from app.engine import Trace
from app.gui.common.paths import Floats
from app.gui.common.picture import Curve, Lane, extent
from app.gui.common.theme import Role

MODE_COLOURS = 0, 1, 2, 4, 5, 3  # of the theme's series. The last is the truth's too.
_TRUTH_COLOUR = 3
_SIGMAS_IN_95 = 1.96


def frequency_curves(
    trace: Trace, mode: int, origin_s: float, origin_hz: float, per_hz: float
) -> list[Curve]:
    """One mode's curves, with times from `origin_s` and frequencies from `origin_hz`, times `per_hz`."""
    time_s, tracked = trace.time_s - origin_s, scaling_points(trace, mode)
    others: dict[str, tuple[Role, Floats]] = {
        "Reading": ("faint", trace.reading_hz),
        "Drive": ("text", trace.drive_hz),
        "Truth": (_TRUTH_COLOUR, trace.true_hz),
    }
    curves = []
    for name, (role, frequency_hz) in others.items():
        values = (frequency_hz[mode] - origin_hz) * per_hz
        # Only a simulator has a truth, and a frequency log has no drive.
        if np.isfinite(values).any():
            curves.append(Curve(name, role, time_s, values, extent(values[tracked])))
    # Just after a jump the estimate swings widely, and says so. That must not set the scale.
    sigma_hz = trace.sigma_hz[mode]
    known_hz = np.sort(sigma_hz[np.isfinite(sigma_hz)])
    settled = sigma_hz <= 2 * known_hz[known_hz.size // 4] if known_hz.size else tracked
    estimate, half = (trace.estimate_hz[mode] - origin_hz) * per_hz, _SIGMAS_IN_95 * per_hz * sigma_hz
    band, ends = (estimate - half, estimate + half), extent(estimate[tracked & settled])
    return [*curves, Curve("Estimate, 95%", MODE_COLOURS[mode], time_s, estimate, ends, band=band)]


def statistic_lane(trace: Trace, thresholds: Sequence[tuple[float, float]], end_s: float) -> Lane:
    """`thresholds` has each time from which a threshold held, and its value."""
    top = 2 * (thresholds[-1][1] if thresholds else 1.0)
    curves = [Curve("", "muted", trace.time_s, np.minimum(trace.statistic, top))]
    if thresholds:
        times_s, values = np.array(thresholds).T
        edges_s = np.r_[times_s, max(end_s, times_s[-1])].repeat(2)[1:-1]
        curves.append(Curve("", "danger", edges_s, values.repeat(2), style="dashed"))
    return Lane("Statistic", "", curves, height=1.0, limits=(0.0, top))


def phase_lane(trace: Trace, modes: Sequence[int]) -> Lane:
    curves = []
    for mode in reversed(modes):
        error_deg = trace.phase_error_deg[mode]
        ends = extent(error_deg[scaling_points(trace, mode)])
        curves.append(Curve("", MODE_COLOURS[mode], trace.time_s, error_deg, ends))
    return Lane("Phase error", "°", curves, height=1.6)


def scaling_points(trace: Trace, mode: int) -> NDArray[np.bool_]:
    """The points that were tracked, unless most and the latest were not. A sweep would swamp them."""
    tracked = np.isfinite(trace.estimate_hz[mode])
    return tracked if tracked[-1:].all() or tracked.mean() > 0.5 else np.ones_like(tracked)


def round_origin(trace: Trace, mode: int, last_hz: float) -> float:
    """A round frequency near the data to count from. It stays near the last while the ticks stay short."""
    low_hz, high_hz = extent(trace.reading_hz[mode, scaling_points(trace, mode)])
    if math.isnan(low_hz):  # a mode has no reading until it is calibrated
        low_hz, high_hz = extent(trace.drive_hz[mode])
    span_hz = high_hz - low_hz or 1.0
    if not math.isfinite(span_hz):
        return last_hz
    if abs(low_hz - last_hz) < 100 * span_hz:
        # It sheds the figures that a narrower view needed.
        return round(last_hz, -math.floor(math.log10(span_hz)))
    return round(high_hz, -math.ceil(math.log10(span_hz)))
