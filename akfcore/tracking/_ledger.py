"""The events that are still open to change, and what has to be reported of them."""

from dataclasses import replace
from typing import Any

from akfcore.results import Event


class Ledger:
    """Outlives a restart of the filters, so that ids go on."""

    def __init__(self) -> None:
        self._last_id = 0
        self._changed: dict[int, Event] = {}
        self._withdrawn: list[int] = []

    def announce(self, time_s: float, detected_at_s: float) -> Event:
        """A new event, to be given its size by `revise`."""
        self._last_id += 1
        return Event(self._last_id, time_s, detected_at_s, (), (), ())

    def revise(self, event: Event, *flags: str, **changes: Any) -> Event:
        event = replace(event, flags=tuple(dict.fromkeys(event.flags + flags)), **changes)
        self._changed[event.id] = event
        return event

    def withdraw(self, event: Event) -> None:
        self._changed.pop(event.id, None)
        self._withdrawn.append(event.id)

    def take_news(self) -> tuple[tuple[Event, ...], tuple[int, ...]]:
        news = tuple(self._changed[key] for key in sorted(self._changed)), tuple(self._withdrawn)
        self._changed, self._withdrawn = {}, []
        return news
