"""The adaptive Kalman filter, and the means to learn what it needs from data."""

from akfcore.tracking._calibrate import calibrate_from_start, check_q
from akfcore.tracking._compile import is_compiled, warm_up
from akfcore.tracking._learn import learn_noise
from akfcore.tracking._learn_log import learn_log_noise
from akfcore.tracking._model import LogNoise
from akfcore.tracking._tracker import Tracker

__all__ = [
    "LogNoise",
    "Tracker",
    "calibrate_from_start",
    "check_q",
    "is_compiled",
    "learn_log_noise",
    "learn_noise",
    "warm_up",
]
