"""A run that was saved as one file for each mode, each on a clock of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from akfcore.block import Block
from akfcore.errors import InputError
from akfcore.mode import MAX_MODES
from akfcore.slip import NO_STEPS, WIDTHS, Slip, find_steps, fit_slip
from drivers.files.source import Values
from drivers.files.trace import Trace
from drivers.files.wall_clock import DAY_S

# Rates that differ by less than this were set alike, and differ only by their clocks.
_SAME_RATE = 0.01
# A narrow window times a step best, so the narrowest is used that finds this share of what any does.
_ENOUGH = 0.7


class ModeFiles:
    """Several traces as one, with what `Trace` offers. They are the modes, in their order.

    The slowest file gives the times, and each of the others its nearest sample. Interpolating would smooth
    the noise and the steps by an amount that changes as the clocks slip.
    """

    def __init__(self, traces: Sequence[Trace]) -> None:
        self._traces = traces
        self.path, self.kind = traces[0].path, traces[0].kind
        self.modes = sum(trace.modes for trace in traces)
        self.holds_shifts = tuple(shifts for trace in traces for shifts in trace.holds_shifts)
        self.progress = 0.0
        self._notes: list[str] = []
        if self.modes > MAX_MODES:
            raise InputError(
                f"The files hold {self.modes} modes, and the limit is {MAX_MODES}. Leave some out."
            )
        if odd := next((trace for trace in traces if trace.kind != self.kind), None):
            raise InputError(
                f"{self.path.name} and {odd.path.name} hold different kinds of signal, so they cannot be the "
                "modes of one run. Give frequency logs only, or lock-in traces only."
            )
        slowest_hz = min(trace.sample_rate_hz for trace in traces)
        self._base = next(trace for trace in traces if trace.sample_rate_hz < slowest_hz * (1 + _SAME_RATE))
        self.sample_rate_hz = self._base.sample_rate_hz
        surveys = {trace: _Survey(trace) for trace in traces}
        self._slips = {
            trace: self._find_slip(trace, surveys[self._base], surveys[trace])
            for trace in traces
            if trace is not self._base
        }

    @property
    def notes(self) -> list[str]:
        return [f"{trace.path.name}: {note}" for trace in self._traces for note in trace.notes] + self._notes

    def note(self, message: str) -> None:
        if message not in self._notes:
            self._notes.append(message)

    def blocks(self, drive_hz: Sequence[float] | None = None) -> Iterator[Block]:
        """Every sample of the time that all the files cover."""
        drives_hz, streams = list(drive_hz or [np.nan] * self.modes), {}
        for trace in self._traces:
            streams[trace], drives_hz = trace.blocks(drives_hz[: trace.modes]), drives_hz[trace.modes :]
        followers = {trace: _Follower(streams[trace], trace.sample_rate_hz) for trace in self._slips}
        outside = 0
        for block in streams[self._base]:
            self.progress = self._base.progress
            parts, covered = {self._base: block}, np.ones(len(block), bool)
            for trace, follower in followers.items():
                parts[trace], own = follower.at(self._slips[trace].other_time_s(block.time_s))
                covered &= own
            outside += int(np.sum(~covered))
            if covered.any():
                signal = np.vstack([parts[trace].signal for trace in self._traces])[:, covered]
                drives = np.vstack([parts[trace].drive_hz for trace in self._traces])[:, covered]
                yield Block(block.time_s[covered], signal, drives, kind=self.kind, lost=block.lost)
        if outside:
            self.note(
                f"{outside:,} sample(s) of {self._base.path.name} lie before or after another of the files, "
                "and were left out."
            )

    def _stated_offset_s(self, trace: Trace, base: "_Survey", own: "_Survey") -> float:
        """What to add to a time in the base file for that in this one, if both clocks are right."""
        name, base_name = trace.path.name, self._base.path.name
        offset_s = self._base.origin_s - trace.origin_s
        if self._base.has_wall_clock and trace.has_wall_clock:
            offset_s = (offset_s + DAY_S / 2) % DAY_S - DAY_S / 2
        if own.first_s - offset_s >= base.last_s or own.last_s - offset_s <= base.first_s:
            offset_s = own.first_s - base.first_s
            self.note(
                f"The times of {name} and {base_name} do not overlap, so they were taken to start together."
            )
        beyond_s = max(base.first_s + offset_s - own.first_s, 0) + max(own.last_s - offset_s - base.last_s, 0)
        if beyond_s > 2 / self.sample_rate_hz:
            self.note(f"{beyond_s:.6g} s of {name} lie before or after {base_name}, and were left out.")
        return offset_s

    def _find_slip(self, trace: Trace, base: "_Survey", own: "_Survey") -> Slip:
        name, base_name = trace.path.name, self._base.path.name
        if trace.sample_rate_hz > self.sample_rate_hz * (1 + _SAME_RATE):
            self.note(f"{name} was thinned to the {self.sample_rate_hz:.6g} Sa/s of {base_name}.")
        stated_s = self._stated_offset_s(trace, base, own)
        # A window's length in readings, in this file and in the base, should be much the same time.
        faster = round(np.log(trace.sample_rate_hz / self.sample_rate_hz) / np.log(WIDTHS[1]))
        pairs = [(base.steps[w], own.steps[v], w) for w, v in zip(WIDTHS, WIDTHS[faster:], strict=False)]
        counts = [min(len(one), len(other)) for one, other, _ in pairs]
        enough = (pair for pair, count in zip(pairs, counts, strict=True) if count >= _ENOUGH * max(counts))
        base_steps, own_steps, width = next(enough, (NO_STEPS, NO_STEPS, 1))
        interval_s = 1 / self.sample_rate_hz
        precision_s = max(1.0, width / 2) * interval_s
        slip = fit_slip(
            base_steps, own_steps - [stated_s, 0, stated_s], base.first_s, precision_s, interval_s
        )
        if slip is None:
            self.note(
                f"{name} was matched to {base_name} by its times alone. The files share too few clear steps "
                "in frequency to show whether their clocks slip."
            )
            return Slip(base.first_s, stated_s, 0.0)
        evidence = f"By {len(slip.landings_s):,} landings that both show, the clock of {name}"
        if slip.is_uneven:
            self.note(
                f"{evidence} slips unevenly against that of {base_name}, as when a log drops samples. That "
                "was followed from landing to landing, and is least sure for a faint one near a sudden slip."
            )
        elif slip.offset_s or slip.drift:
            self.note(
                f"{evidence} starts "
                f"{slip.offset_s:+.3g} s from that of {base_name}, and gains {1e6 * slip.drift:+.3g} ppm. "
                "That was taken out."
            )
        if precision_s > 2 * interval_s:
            self.note(
                f"The landings are slow or faint, so they match the clocks of {name} and {base_name} only to "
                f"about {precision_s / 2:.2g} s."
            )
        return replace(slip, offset_s=slip.offset_s + stated_s)


class _Survey:
    """One pass through a file: its span of time, and the steps of its first mode for each width of window."""

    def __init__(self, trace: Trace) -> None:
        found: dict[int, list[Values]] = {width: [NO_STEPS] for width in WIDTHS}
        self.first_s = self.last_s = np.nan
        for block in trace.blocks():
            self.first_s, self.last_s = float(np.fmin(self.first_s, block.time_s[0])), float(block.time_s[-1])
            if trace.kind == "frequency":
                for width in WIDTHS:
                    found[width].append(find_steps(block.time_s, block.signal[0], width))
        self.steps = {width: np.vstack(parts) for width, parts in found.items()}


class _Follower:
    """Reads a file as far as it is asked for, and holds only the samples that may still be wanted."""

    def __init__(self, blocks: Iterator[Block], rate_hz: float) -> None:
        self._blocks, self._interval_s = blocks, 1 / rate_hz
        self._held = next(blocks)
        self._first_s = self._held.time_s[0]

    def at(self, time_s: Values) -> tuple[Block, np.ndarray]:
        """The nearest samples, with NaN in a gap, and whether each time is within the file."""
        signal = np.full((self._held.modes, len(time_s)), np.nan, self._held.signal.dtype)
        drive_hz = np.zeros(signal.shape)
        done = 0
        while True:
            held = self._held
            following = next(self._blocks, None) if held.time_s[-1] < time_s[-1] else None
            end = len(time_s) if following is None else int(np.searchsorted(time_s, held.time_s[-1], "right"))
            wanted_s = time_s[done:end]
            nearest = np.searchsorted((held.time_s[1:] + held.time_s[:-1]) / 2, wanted_s)
            is_near = np.abs(held.time_s[nearest] - wanted_s) < 0.99 * self._interval_s
            signal[:, done:end] = np.where(is_near, held.signal[:, nearest], np.nan)
            drive_hz[:, done:end] = held.drive_hz[:, nearest]
            if following is None:
                break
            self._held, done = Block.join([held[len(held) - 1 :], following]), end
        margin_s = self._interval_s / 2
        covered = (time_s >= self._first_s - margin_s) & (time_s <= held.time_s[-1] + margin_s)
        return Block(time_s, signal, drive_hz, kind=held.kind), covered
