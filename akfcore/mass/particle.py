"""An event with its mass, position and flags."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from akfcore.results import Event

Key = int | tuple[str, int]

FLAGS = {
    "ambiguous": "More than one position fits the shifts, or a wide range does. The sigma spans them.",
    "near-clamp": "It landed where the device barely moves, so its mass is poorly determined.",
    "desorption": "The frequency rose: mass left the device, and is given as negative.",
    "misfit": "The shifts fit no point mass. The sigma is widened by the misfit.",
    "unfamiliar": "It is unlike any landing in the fingerprint. The sigma is widened by the difference.",
    "retuned": "The resonances are too far from the bare ones for a deposit, so none is allowed for.",
    "overlap": "It came too close to another event to be told apart from it.",
    "gap": "It fell among missing samples, so it may be more than one landing.",
    "truncated": "Tracking stopped or restarted before it had settled.",
    "weak": "Its final size is within 3 sigma of zero, so it may be a false alarm.",
    "searched": "The resonance was lost and found by a search, so this is all that landed meanwhile.",
    "lower-bound": "One mode gives no position: the mass is the least that the particle can have.",
    "stated-position": "The mass holds only if it landed at the stated position.",
    "no-frequency": "No mass: the resonance frequency is unknown, as in a log of frequency offsets.",
    "unmeasured": "No mass: the shifts have no usable size or sigma.",
}


def key_of(source: str, event_id: int) -> Key:
    """What tells an event from all others: its id, or among several files its source and its id."""
    return (source, event_id) if source else event_id


@dataclass(frozen=True)
class Particle:
    """`mass_da` ± 1.96 `mass_sigma_da` is a 95% interval, whatever the shape of the mass density.

    `position` is a fraction of the length, from the clamp. On a beam or a string it is from the nearer
    clamp, so at most 0.5. A device of two dimensions also gives `position_y`, and a fingerprint gives
    neither. `flags` are the event's own and those of the weighing: see `FLAGS`.
    `scale_uncertainty` is the relative error that all particles share, from the device's mass. It is in
    `mass_sigma_da` and not in `components`, the Gaussians (rows of share, mean and sigma in Da) whose sum
    is the density of the mass's magnitude. `source` names the file, where there are several.
    """

    event: Event
    mass_da: float | None = None
    mass_sigma_da: float | None = None
    position: float | None = None
    position_sigma: float | None = None
    flags: tuple[str, ...] = ()
    source: str = ""
    scale_uncertainty: float = 0.0
    components: NDArray[np.float64] = field(
        default_factory=lambda: np.empty((0, 3)), repr=False, compare=False
    )
    position_y: float | None = None
    position_y_sigma: float | None = None

    @property
    def key(self) -> Key:
        return key_of(self.source, self.event.id)

    @property
    def doubtful(self) -> bool:
        """Whether it has a flag of its own, beyond the label that one mode or a stated position gives all."""
        return any(flag not in ("lower-bound", "stated-position") for flag in self.flags)
