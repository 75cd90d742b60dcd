"""The science of NEMScope, usable alone in a notebook. Masses are in `akfcore.mass`."""

import importlib
from typing import TYPE_CHECKING, Any

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.errors import InputError
from akfcore.mode import Mode, thermomechanical_density
from akfcore.results import Event, Update

if TYPE_CHECKING:
    from akfcore.tracking import Tracker, calibrate_from_start, learn_log_noise, learn_noise

__all__ = [
    "Block",
    "Detector",
    "Event",
    "InputError",
    "Mode",
    "Tracker",
    "Update",
    "calibrate_from_start",
    "learn_log_noise",
    "learn_noise",
    "thermomechanical_density",
]


def __getattr__(name: str) -> Any:
    # The tracker imports Numba, which a command that only reads a sweep need not wait for.
    if name in __all__:
        return getattr(importlib.import_module("akfcore.tracking"), name)
    raise AttributeError(f"module 'akfcore' has no attribute {name!r}")
