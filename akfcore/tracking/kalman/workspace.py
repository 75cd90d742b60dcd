"""All the memory in which the compiled filter works, as named records."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from akfcore.mode import MAX_MODES
from akfcore.tracking.front.series import Series
from akfcore.tracking.model.layout import Array, Tables

# A belief is an array for each mode: the covariance, then these rows, counted from the covariance's end.
MEAN, SPARE, NOTES = range(3)
BELIEF_ROWS = 3
# The entries of the row NOTES. A blur is noise that covers the model's own error after a step, and fades.
STARTED, DRIVE_HZ, POWER, FAST_BLUR, SLOW_BLUR = range(5)

# A shock is a sudden change that the noise does not explain: of the resonance, of its drift, or of one
# reading.
JUMP, RAMP, GLITCH = range(3)
KINDS = 3
_BY_MODE = np.float64, (MAX_MODES,)
SHOCK = np.dtype(
    [
        ("index", np.int64),  # the first sample that it affects
        ("kind", np.int64),
        ("id", np.int64),  # a jump's number, once it has been announced
        ("detected_at_s", np.float64),
        ("size", *_BY_MODE),  # as it appears, at this onset
        ("variance", *_BY_MODE),
        ("prior_size", *_BY_MODE),  # with which the filter was last run
        ("prior_variance", *_BY_MODE),
        ("with_previous", *_BY_MODE),  # the covariance with the size of the shock before
        ("with_q_error", *_BY_MODE),
        ("first_index", np.int64),  # in the present fit
        ("came_from", np.int64),  # where it was before its last move
        ("moves", np.int64),  # in the present fit
        ("nudged", np.bool_),  # in the present fit
        ("guessed", np.bool_),  # let in on trial, with no crossing behind it
        ("proven", np.bool_),  # a glitch where a shock was dropped in the present fit, which stays
        # What is reported. The first two allow for the other onsets that the data leave open.
        ("onset_offset", *_BY_MODE),
        ("onset_variance", *_BY_MODE),
        ("shift_hz", *_BY_MODE),
        ("shift_variance", *_BY_MODE),
        ("before_hz", *_BY_MODE),
        ("time_s", np.float64),
        ("statistic", np.float64),  # Σ size² / variance
        ("penalty", np.float64),  # what that has to exceed
        ("misfit", np.float64),  # by how much the innovations round it are too large in variance, or 1
        ("in_gap", np.bool_),
    ],
    align=True,
)

# One cell of a pass. `levels` has a bit for each step of the tables that it is made of, and `level` is
# that of the shortest step that spans it.
CELL = np.dtype([(name, np.int64) for name in ("start", "width", "levels", "level", "shock")], align=True)
# One mode in one cell. The couplings say how much of Q_ERROR and PULL_ERROR was added to the resonance.
STEP = np.dtype(
    [(name, np.float64) for name in ("innovation", "weight", "q_coupling", "pull_coupling")], align=True
)
GAIN, SIZE_ROW = range(2)
# What the smoother knows of a shock of one kind in one cell. Its best size is projection / information.
# `previous` and `next` are how much of such a shock the two neighbouring ones would take for their own.
SCORE = np.dtype(
    [(name, np.float64) for name in ("projection", "information", "previous", "next")], align=True
)
# The rows of the covariance that are kept from just before each shock.
PREVIOUS_SIZE_ROW, Q_ERROR_ROW = range(2)
# The best change that the fit has found between two neighbouring shocks.
CHANGE = np.dtype(
    [("benefit", np.float64), *((name, np.int64) for name in ("action", "shock", "cell", "kind"))], align=True
)

# The live filter tests this many onsets side by side, each in a lane. Below the rows of its signature,
# which is the error that a unit jump at that onset has left in each state, come these.
LANES = 32
PROJECTION, INFORMATION = range(2)
NO_INFORMATION = 2.0**-300

CHECKPOINTS, CELLS_PER_CHECKPOINT = 128, 4
# A shock splits the cells round it into this many more at most.
CELLS_PER_SHOCK = 100

CLOCK = np.dtype(
    [
        # Settings.
        ("live_width", np.int64),  # of the widest cells
        ("fit_width", np.int64),
        ("confirm", np.int64),  # samples from a crossing to its first judgement
        ("separation", np.float64),  # events closer than this overlap
        ("oldest_lane", np.int64),  # log2 of the number of cells for which it lasts
        ("interval_s", np.float64),
        ("live_threshold", np.float64),
        # Where things stand. All are indices of samples, or counts.
        ("anchor", np.int64),  # the fit goes back no further, and all before it is settled
        ("boundary", np.int64),  # the next anchor
        ("cursor", np.int64),  # the next sample for the live filter
        ("seen", np.int64),  # the latest sample that anything has depended on
        ("emitted", np.int64),  # the next sample to get an estimate
        ("crossing", np.int64),  # one that awaits its judgement, or below zero
        ("fit_from", np.int64),  # the live filter has asked for a fit from here, to be made at `fit_at`
        ("fit_at", np.int64),
        ("ramps_before", np.int64),  # a fit may put a ramp no later
        ("live_cells", np.int64),
        ("single_cells", np.int64),  # since the boundary
        ("crossings", np.int64),  # since the boundary
        ("cells", np.int64),  # in the latest pass
        ("shocks", np.int64),
        ("last_id", np.int64),
        ("checkpoints", np.int64),  # taken so far; the ring keeps the last of them
        ("oldest_checkpoint", np.int64),
        ("statistic", np.float64),
    ],
    align=True,
)


class Trace(NamedTuple):
    """What a forward pass leaves for the backward one, and that for the choice of changes."""

    cells: Any  # CELL
    steps: Any  # STEP, by cell and mode
    rows: Array  # by cell, mode, and GAIN or SIZE_ROW
    shock_rows: Array  # by shock, mode, and PREVIOUS_SIZE_ROW or Q_ERROR_ROW
    scores: Any  # SCORE, by cell, kind and mode


class Thresholds(NamedTuple):
    """By the log2 of a number of samples. The first two are for a jump that is seen for so long."""

    blank: Array
    landing: Array  # for a jump that lowers the resonance, in a run with faint landings
    loss: Array  # by mode: the information that a jump loses if its onset is misplaced by that much


class Workspace(NamedTuple):
    clock: Any  # one CLOCK
    tables: Tables
    series: Series
    thresholds: Thresholds
    shocks: Any  # SHOCK, in order of time
    trace: Trace
    changes: Any  # CHANGE, by the number of the shock that follows
    dropped: NDArray[np.int64]  # where shocks have been dropped in the present fit
    belief: Array  # by mode: at the cursor
    anchor: Array
    boundary: Array
    at_start: Array  # of the present fit
    checkpoints: Array
    checkpoint_at: NDArray[np.int64]
    adjoint: Array  # by mode: the smoother's N, r and g
    work: Array  # by mode: three matrices of scratch
    lanes: Array  # by mode
    lane_work: Array
    lane_onsets: NDArray[np.int64]
    lane_units: Array  # the identity matrix
