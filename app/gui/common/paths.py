"""Arrays as shapes for Qt to draw. NaN in y marks a gap, and nothing is drawn across one."""

import numpy as np
from numpy.typing import NDArray
from PyQt6.QtGui import QPolygonF
from pyqtgraph.functions import create_qpolygonf, ndarray_from_qpolygonf

Floats = NDArray[np.float64]


def line_pieces(x: Floats, y: Floats) -> list[QPolygonF]:
    """The points of each stretch between gaps."""
    return [_polygon(x[along], y[along]) for along in _stretches(np.isfinite(y))]


def band_outlines(x: Floats, low: Floats, high: Floats) -> list[QPolygonF]:
    """One closed outline for each stretch in which both edges are known."""
    return [
        _polygon(np.concatenate([x[along], x[along][::-1]]), np.concatenate([low[along], high[along][::-1]]))
        for along in _stretches(np.isfinite(low) & np.isfinite(high))
    ]


def coarse_band(x: Floats, low: Floats, high: Floats, step: float) -> tuple[Floats, Floats, Floats]:
    """The band's envelope in columns of the width `step`, since filling along jagged edges is slow."""
    if not len(x) or len(x) <= (x[-1] - x[0]) / step:
        return x, low, high
    column, known = x // step, np.isfinite(low) & np.isfinite(high)
    starts = np.flatnonzero(np.append(True, (column[1:] != column[:-1]) | (known[1:] != known[:-1])))
    ends = np.append(starts[1:], len(x)) - 1
    return (
        np.stack([x[starts], x[ends]], axis=1).ravel(),
        np.minimum.reduceat(low, starts).repeat(2),
        np.maximum.reduceat(high, starts).repeat(2),
    )


def _stretches(known: NDArray[np.bool_]) -> list[slice]:
    if known.size and known.all():
        return [slice(None)]
    edges = np.flatnonzero(np.diff(np.concatenate([[False], known, [False]])))
    return [slice(start, end) for start, end in edges.reshape(-1, 2).tolist()]


def _polygon(x: Floats, y: Floats) -> QPolygonF:
    polygon = create_qpolygonf(len(x))
    points = ndarray_from_qpolygonf(polygon)
    points[:, 0], points[:, 1] = x, y
    return polygon
