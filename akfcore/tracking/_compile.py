"""The first compilation of the kernels, which takes some seconds and is then cached on disk."""

from typing import Any

import numpy as np

from akfcore.block import Block
from akfcore.detector import Detector
from akfcore.mode import Mode
from akfcore.tracking import _kernel
from akfcore.tracking._tracker import Tracker


def warm_up() -> None:
    """Compile the kernels, or load them, so that no live block has to wait for that."""
    mode = Mode(f0_hz=1e6, q=1e3, s_th_per_hz=1e-18, kd=0.1, wander_hz2_per_s=0)
    time_s = np.arange(400) * 1e-4
    for model in ("lockin", "paper"):
        Tracker([mode], 1e4, Detector(model=model)).process(Block(time_s, np.exp(0.1j * (time_s > 0.02))))


def is_compiled() -> bool:
    """Whether `warm_up` will be quick."""
    advance: Any = _kernel.advance
    if advance.signatures:
        return True
    try:
        return bool(advance._cache._cache_file._load_index())
    except (AttributeError, OSError):
        # Numba has no public way to ask. A wrong guess only shows a notice.
        return False
