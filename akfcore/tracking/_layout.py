"""Where the filter keeps what. All of a mode's state is one array of rows, so a checkpoint is one copy."""

import numpy as np

# State variables, ordered so that the transition matrix is lower triangular. The transient (if any) and
# the fast states follow. The last state is the one measured. The detuning is the apparent one: the
# true one times 1 − Q_ERROR. Only a move of the drive tells the two apart.
Q_ERROR, DRIFT, DETUNING = 0, 1, 2

# Row 0 holds scalars. NOISE_SCALE is zero until the first valid sample.
(
    LAST_TIME, LAST_VALID_TIME, LAST_DRIVE, SMOOTH_RE, SMOOTH_IM, LINEAR_PHASE, LAST_TANGENT,
    LAST_BEND, MAGNITUDE, NOISE_SCALE, OFF_PEAK, BLUR, SLOW_BLUR,
) = range(13)  # fmt: skip

# The mean follows, and the covariance, with a row for each state.
MEAN, COVARIANCE = 1, 2

# Then groups of 16 lanes. A lane is the signature of one hypothesis: its effect on each state's error,
# under the innovations' projection on it, its information and its first sample.
PROJECTION, INFORMATION, ONSET, SIGNATURE = range(4)
# Two lanes of the first group test no onset: one follows an error in Q, one the latest event's size.
Q_LANE, SIZE_LANE, FIRST_ONSET_LANE = range(3)
NO_INFORMATION = 2.0**-300

# The matrices of one time step. The transition is stored transposed.
TRANSITION, SLOW_NOISE, THERMAL_NOISE, DETECTION_NOISE, BLUR_NOISE = range(5)
MATRICES = 5
# A step of any length is composed of steps of 2^level ticks.
LEVELS = 44

IQ, PHASE, FREQUENCY = range(3)
KINDS = {"iq": IQ, "phase": PHASE, "frequency": FREQUENCY}

# What is known about a sample. A DISTURBED one is missing, and has upset the fast states.
GOOD, MISSING, DISTURBED = range(3)

CHECKPOINT_SAMPLES = 128

# One mode's constants. Times are in samples, and frequencies in units of `unit_hz`, unless a name says more.
_INTEGERS = ("kind", "states", "jump_state", "first_fast", "nominal_level")
_REALS = (
    "interval_s",
    "unit_hz",
    "tau",
    "memory",  # how long the demodulator and the smoothing remember
    "keep",  # with weight_new, the resonator's interpolation weights for one sample
    "weight_new",
    "measurement_variance",
    "prior_variance",  # of the detuning and the fast states, when nothing is known
    "drift_variance",
    "q_variance",
    "wander_per_s",
    "kd_squared",
    "leak_to_process",  # off the peak, how noise in |z| adds to the process and the detection noise
    "leak_to_detection",
    "smoothing",
    "smooth_variance",  # the noise in z after smoothing
    "blur_decay",  # blur is process noise that covers the model's own error after a step
    "slow_blur_decay",
    "blur_floor",
    "blur_of_jump",
)
CONSTANTS = np.dtype([(name, np.int64) for name in _INTEGERS] + [(name, np.float64) for name in _REALS])
