"""When to read the instrument's state again."""

import math
import time
from collections.abc import Callable

_INTERVAL_S = 2.0
_LARGEST_SHARE = 0.05  # of the link's time, for the looks that events prompt


class Lookout:
    """Looks at a steady interval, and soon after each new event, which a turned knob may have caused.

    A prompt look keeps short the time within which a change makes events doubtful.
    """

    def __init__(self, look: Callable[[], None]) -> None:
        self._look = look
        self._due_at = self._allowed_at = -math.inf
        self._has_waited = False

    def prompt(self) -> None:
        self._due_at = min(self._due_at, self._allowed_at)

    def look_if_due(self, *, inconvenient: bool = False) -> None:
        """At an `inconvenient` moment a look waits for the next call, but never twice running."""
        began = time.perf_counter()
        if began < self._due_at:
            return
        self._has_waited = inconvenient and not self._has_waited
        if self._has_waited:
            return
        try:
            self._look()
        finally:
            ended = time.perf_counter()
            self._due_at = ended + _INTERVAL_S
            self._allowed_at = began + (ended - began) / _LARGEST_SHARE
