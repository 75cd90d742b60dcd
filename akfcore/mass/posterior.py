"""The probability of a point mass's load m/2M and position, for many events at once.

At a given position the shifts are linear in the load, which is then Gaussian. Only the position is
integrated numerically, so the load's density is a mixture of Gaussians. That holds at a node, near a clamp
and with two solutions, where error propagation fails. The priors are uniform in position and in log load.

Events have different numbers of cells and components, so these lie in flat arrays beside an `owner` index.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Response = Callable[[Floats], Floats]

Z_95 = 1.959964
_FIRST_CELLS = 64
_SPLIT = 4
_MAX_SPLITS = 12
_CELL_SIGMAS = 0.6  # a cell is fine enough when the model moves less than this across it
_NEGLIGIBLE_CHI2 = 25.0
_VALLEY_CHI2 = 7.0  # within the central 95% of a single peak, χ² rises by 5 at most
_VAGUE_POSITION = 0.05
_COMPONENT_SIGMAS = 3.0
_NORMAL_Z = np.linspace(-4, 4, 65)
_NORMAL_SHARE = np.exp(-(_NORMAL_Z**2) / 2) / np.exp(-(_NORMAL_Z**2) / 2).sum()


@dataclass(frozen=True)
class Posterior:
    """One entry for each event. A value is the median, and ± 1.96 sigma about it holds 95%.

    `components` has, for each event, rows of share, mean and sigma of the load.
    """

    load: Floats
    load_sigma: Floats
    position: Floats
    position_sigma: Floats
    ambiguous: NDArray[np.bool_]
    chi2: Floats
    components: list[Floats]


class _Cells(NamedTuple):
    owner: Indices
    position: Floats
    width: Floats
    chi2: Floats
    signal: Floats  # the load, in sigmas
    load_sigma: Floats
    log_change: Floats  # of the load, across the cell


def at_position(scores: Floats, weights: Floats, response: Floats, position: float) -> Posterior:
    """The linear fit at a known position. The arguments are those of `over_positions`."""
    model = weights * response[:, None]
    sigma = 1 / np.maximum(_norm(model), 1e-100)
    load = (scores * model).sum(axis=0) * sigma**2
    return Posterior(
        load,
        sigma,
        np.full(load.size, position),
        np.full(load.size, np.nan),
        np.zeros(load.size, np.bool_),
        _norm(scores - load * model) ** 2,
        list(np.column_stack([np.ones(load.size), load, sigma])[:, None]),
    )


def over_positions(scores: Floats, weights: Floats, response: Response, span: float) -> Posterior:
    """`scores` are −shift/sigma and `weights` are frequency/sigma, both of the shape (modes, events)."""
    cells, best_chi2 = _find_cells(scores, weights, response, span)
    owner = cells.owner
    excess_chi2 = cells.chi2 - best_chi2[owner]
    share = cells.width * np.exp(-excess_chi2 / 2) / np.maximum(cells.signal, 1)
    share /= np.bincount(owner, share)[owner]
    position, position_sigma = _median_and_sigma(owner, cells.position, share)

    before = np.cumsum(share) - owner
    in_valley = (np.abs(before - 0.5) < 0.475) & (excess_chi2 > _VALLEY_CHI2)
    ambiguous = (np.bincount(owner, in_valley) > 0) | (position_sigma > _VAGUE_POSITION)

    parent, components = _merge(cells, share, _norm(scores))
    part, mean, sigma = components.T[:, :, None]
    load, load_sigma = _median_and_sigma(
        parent.repeat(_NORMAL_Z.size), (mean + sigma * _NORMAL_Z).ravel(), (part * _NORMAL_SHARE).ravel()
    )
    each = np.split(components, np.flatnonzero(np.diff(parent)) + 1)
    return Posterior(load, load_sigma, position, position_sigma, ambiguous, best_chi2, each)


def _find_cells(scores: Floats, weights: Floats, response: Response, span: float) -> tuple[_Cells, Floats]:
    """Split the cells that may hold probability until each is smooth. Also gives each event's least χ²."""
    events = scores.shape[1]
    strength = _norm(scores)
    best_chi2 = np.full(events, np.inf)
    width = span / _FIRST_CELLS
    owner = np.arange(events).repeat(_FIRST_CELLS)
    position = np.tile((np.arange(_FIRST_CELLS) + 0.5) * width, events)
    found = []
    for splits in range(_MAX_SPLITS + 1):
        # Each cell is probed just inside its ends, since at a clamp the model has no direction.
        model = weights[:, None, owner] * response(position + width * np.array([[-0.49], [0], [0.49]]))
        size = np.maximum(_norm(model), 1e-100)
        left, middle, right = np.moveaxis(model / size, 1, 0)
        signal = np.maximum((scores[:, owner] * middle).sum(axis=0), 0)
        residual = _norm(scores[:, owner] - signal * middle)
        np.minimum.at(best_chi2, owner, residual**2)
        # No point of a cell can fit better than its middle by more than this.
        reach = strength[owner] * (_norm(left - middle) + _norm(right - middle))
        matters = residual - reach <= np.sqrt(best_chi2[owner] + _NEGLIGIBLE_CHI2)
        smooth = (reach < _CELL_SIGMAS) | (splits == _MAX_SPLITS)
        change = np.minimum(np.abs(np.log(size[0] / size[2])), 1)
        level = (owner, position, np.full(owner.size, width), residual**2, signal, 1 / size[1], change)
        found.append([column[matters & smooth] for column in level])
        coarse = matters & ~smooth
        if not coarse.any():
            break
        width /= _SPLIT
        owner = owner[coarse].repeat(_SPLIT)
        position = (position[coarse, None] + width * (np.arange(_SPLIT) - (_SPLIT - 1) / 2)).ravel()
    cells = _Cells(*map(np.concatenate, zip(*found, strict=True)))
    order = _order(cells.owner, cells.position)
    return _Cells._make(column[order] for column in cells), best_chi2


def _merge(cells: _Cells, share: Floats, strength: Floats) -> tuple[Indices, Floats]:
    """Join neighbouring cells of nearly the same load into one Gaussian, keeping its mean and variance."""
    band = np.floor(np.log(cells.load_sigma) * np.maximum(strength[cells.owner], 10) / _COMPONENT_SIGMAS)
    starts = (np.diff(cells.owner, prepend=-1) != 0) | (np.diff(band, prepend=np.inf) != 0)
    group = np.cumsum(starts) - 1
    load = cells.signal * cells.load_sigma
    share = np.maximum(share, 1e-100)
    total = np.bincount(group, share)
    mean = np.bincount(group, share * load) / total
    variance = cells.load_sigma**2 + (load * cells.log_change) ** 2 / 12 + (load - mean[group]) ** 2
    components = np.column_stack([total, mean, np.sqrt(np.bincount(group, share * variance) / total)])
    kept = total > 1e-4
    parent, components = cells.owner[starts][kept], components[kept]
    components[:, 0] /= np.bincount(parent, components[:, 0])[parent]
    return parent, components


def _median_and_sigma(owner: Indices, values: Floats, share: Floats) -> tuple[Floats, Floats]:
    median = _quantile(owner, values, share, 0.5)
    return median, _quantile(owner, np.abs(values - median[owner]), share, 0.95) / Z_95


def _quantile(owner: Indices, values: Floats, share: Floats, level: float) -> Floats:
    """Each owner's shares sum to 1, so one cumulative sum serves them all."""
    order = _order(owner, values)
    values, share = values[order], share[order]
    events = np.arange(owner[-1] + 1)
    found = np.interp(events + level, np.cumsum(share) - share / 2, values)
    first, last = np.searchsorted(owner, events), np.searchsorted(owner, events, "right") - 1
    # Past the middle of an owner's last share, the interpolation would run on to the next owner.
    return np.where(level > 1 - share[last] / 2, values[last], np.clip(found, values[first], values[last]))


def _order(owner: Indices, values: Floats) -> Indices:
    """Sort by owner, then by value. Two plain sorts are several times quicker than `lexsort`."""
    order = np.argsort(values)
    return order[np.argsort(owner[order].astype(np.uint16), kind="stable")]


def _norm(vectors: Floats) -> Floats:
    return np.sqrt((vectors**2).sum(axis=0))
