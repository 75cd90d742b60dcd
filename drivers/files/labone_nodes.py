"""LabOne's HDF5 and MATLAB files, which are both trees of the instrument's nodes."""

import bisect
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from akfcore.errors import InputError
from drivers.files.arrays import OpenTree, Tree, Vector
from drivers.files.labone import (
    PID_NOTE,
    STREAM_NAMES,
    SWEEP_FIELDS,
    aligned,
    fullest_sweep,
    steers_an_oscillator,
)
from drivers.files.source import PIECE_ROWS, PREVIEW_ROWS, Source, Tables, Values, check_rows, preview_of

_MAX_SWEEP_POINTS = 10_000_000
# Unfilled rows end a chunk with the timestamp 0, and are searched as if they had this one.
_LAST_TICK = 1 << 64
# HDF5 numbers its chunks first, and MATLAB last. MATLAB leaves out the number of a node that is the only one.
_NODE = re.compile(
    r"(?:(?P<chunk>\d+)/)?(?:.*/)?(?P<device>\w+)/(?P<branch>demods|pids|plls)(?:/(?P<number>\d+))?"
    r"/(?P<node>sample|stream|freqdelta)(?:[./_](?P<signal>[a-z]+)(?:[._]avg)?)?(?P<cells>(?:/\d+)*)/(?P<leaf>\w+)"
)


class _Signal(NamedTuple):
    number: int
    field: str


# For each signal, the path of its values in each chunk, by the chunk's place in the file.
_Chunks = dict[_Signal, dict[tuple[int, ...], str]]


def labone_tables(path: Path, open_tree: OpenTree, tree: Tree) -> Tables:
    """A table for the demodulators and one for the PIDs or PLLs, as far as the file has them."""
    branches: dict[tuple[str, str], _Chunks] = {}
    for leaf in tree:
        if (node := _NODE.fullmatch(leaf)) and tree[leaf].size:
            field = (node["signal"] or node["node"]) if node["leaf"] == "value" else node["leaf"]
            field = "value" if field == "stream" else field
            place = tuple(
                int(number) for number in re.findall(r"\d+", f"{node['chunk'] or 0}{node['cells']}")
            )
            signals = branches.setdefault((node["device"], node["branch"]), {})
            signals.setdefault(_Signal(int(node["number"] or 0), field), {})[place] = leaf
    tables: Tables = {}
    several = len({device for device, _ in branches}) > 1
    for (device, branch), signals in branches.items():
        name = f"{device}/{branch}" if several else branch
        streams = {
            signal: chunks
            for signal, chunks in sorted(signals.items(), key=lambda item: _order(item[0], branch))
            if signal.field in STREAM_NAMES[branch]
            and all(_is_stream(tree, leaf) for leaf in chunks.values())
        }
        if streams:
            tables[name] = partial(_Streams, path, open_tree, branch, streams)
            continue
        swept = sorted({signal.number for signal in signals if signal.field in ("x", "r")})
        for number in swept:
            own = {signal: chunks for signal, chunks in signals.items() if signal.number == number}
            tables[f"{name}/{number}" if len(swept) > 1 else name] = partial(
                _read_sweeps, path, open_tree, own
            )
    return tables


class _Streams(Source):
    """Recorded samples. Each demodulator or PID is a mode, on the time base of the first one in use."""

    def __init__(self, path: Path, open_tree: OpenTree, branch: str, streams: _Chunks) -> None:
        self._open = open_tree
        with open_tree() as tree:
            self._chunks = [sorted(one.values(), key=partial(_first_tick, tree)) for one in streams.values()]
            firsts = [chunks[0] for chunks in self._chunks]
            starts = {s: Vector(tree[leaf])[:PREVIEW_ROWS] for s, leaf in zip(streams, firsts, strict=True)}
            self._tick_s = _tick_s(tree, firsts[0])
            ticks = Vector(tree[_beside(firsts[0], "timestamp")])[:PREVIEW_ROWS]
        times = (ticks - ticks[:1]) * self._tick_s if self._tick_s else ticks
        headings = [
            "time_s" if self._tick_s else "timestamp",
            *(_heading(s, branch, starts) for s in streams),
        ]
        super().__init__(path, headings, preview_of([times, *starts.values()]))
        self.from_labone = True
        self.origin_s = int(ticks[0]) * (self._tick_s or 0.0)
        if branch == "pids":
            self.note(PID_NOTE)

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        leader = self._chunks[next((index for index in used if index), 1) - 1]
        with self._open() as tree:
            rows = check_rows(self.path, {"timestamp": sum(tree[leaf].size for leaf in leader)})
            done, origin = 0, None
            followers = {index: _Follower(tree, self._chunks[index - 1]) for index in used if index}
            # The signals that share each array of timestamps. They need no aligning.
            beside = {(i, _beside(own, "timestamp")): own for i in followers for own in self._chunks[i - 1]}
            for leaf in leader:
                clock = _beside(leaf, "timestamp")
                for start in range(0, tree[leaf].size, PIECE_ROWS):
                    part = slice(start, start + PIECE_ROWS)
                    ticks = Vector(tree[clock])[part]
                    origin = int(ticks[0]) if origin is None else origin
                    times = (ticks.astype(np.int64) - origin) * self._tick_s if self._tick_s else ticks
                    signals = {
                        index: Vector(tree[own])[part]
                        if (own := beside.get((index, clock)))
                        else one.at(ticks)
                        for index, one in followers.items()
                    }
                    piece = [signals.get(index, times) for index in used]
                    # Rows that LabOne has not filled have the timestamp 0 and no value.
                    values = np.array(piece, np.float64)
                    done += len(ticks)
                    yield values[:, (ticks > 0) | ~np.isnan(values).any(axis=0)], done / rows


class _Follower:
    """A signal with timestamps of its own, whose chunks need not end where the leader's do."""

    def __init__(self, tree: Tree, leaves: Iterable[str]) -> None:
        self._tree, self._leaves = tree, list(leaves)
        self._first_ticks = [_first_tick(tree, leaf) for leaf in self._leaves]

    def at(self, ticks: Values) -> Values:
        """NaN where it has no sample."""
        found, low, high = np.full(len(ticks), np.nan), int(ticks[0]), int(ticks.max()) + 1
        start = max(bisect.bisect_right(self._first_ticks, low) - 1, 0)
        for leaf in self._leaves[start : bisect.bisect_left(self._first_ticks, high)]:
            stamps = Vector(self._tree[_beside(leaf, "timestamp")])
            rows = slice(_row_of(stamps, low), _row_of(stamps, high))
            found = np.where(
                np.isnan(found), aligned(ticks, stamps[rows], Vector(self._tree[leaf])[rows]), found
            )
        return found


def _row_of(stamps: Vector, tick: int) -> int:
    return bisect.bisect_left(range(len(stamps)), tick, key=lambda row: int(stamps[row]) or _LAST_TICK)


def _first_tick(tree: Tree, leaf: str) -> int:
    return int(Vector(tree[_beside(leaf, "timestamp")])[0]) or _LAST_TICK


def _read_sweeps(path: Path, open_tree: OpenTree, signals: _Chunks) -> Source:
    sweeps: dict[tuple[int, ...], dict[str, str]] = {}
    for signal, chunks in signals.items():
        if signal.field in (*SWEEP_FIELDS, "grid"):
            for place, leaf in chunks.items():
                sweeps.setdefault(place, {})[signal.field] = leaf
    with open_tree() as tree:
        if (
            sum(max(tree[leaf].size for leaf in sweep.values()) for sweep in sweeps.values())
            > _MAX_SWEEP_POINTS
        ):
            raise InputError(f"{path.name} has over {_MAX_SWEEP_POINTS:,} points of sweeps. Save one sweep.")
        loaded = [
            {field: np.ravel(tree[leaf]) for field, leaf in sweeps[key].items()} for key in sorted(sweeps)
        ]
    return fullest_sweep(path, loaded)


def _heading(signal: _Signal, branch: str, starts: dict[_Signal, Values]) -> str:
    if not steers_an_oscillator(starts.get(_Signal(signal.number, "value"), np.empty(0))):
        return f"PID {signal.number + 1} {signal.field}"
    # A demodulator's frequency is the drive beside its signal, and alone it is the log of a PLL.
    has_phase = any(_Signal(signal.number, field) in starts for field in ("x", "theta"))
    alone = signal.field == "frequency" and not has_phase
    return f"{'frequency_hz' if alone else STREAM_NAMES[branch][signal.field]}_{signal.number + 1}"


def _order(signal: _Signal, branch: str) -> tuple[int, int]:
    fields = list(STREAM_NAMES[branch])
    return signal.number, fields.index(signal.field) if signal.field in fields else -1


def _is_stream(tree: Tree, leaf: str) -> bool:
    """A sweep has a grid or a single timestamp, where a stream has one for each value."""
    stamps = tree.get(_beside(leaf, "timestamp"))
    is_vector = tree[leaf].size == max(tree[leaf].shape, default=0)
    return (
        is_vector
        and stamps is not None
        and stamps.size == tree[leaf].size
        and _beside(leaf, "grid") not in tree
    )


def _tick_s(tree: Tree, leaf: str) -> float | None:
    """From the nearest `timebase` or `clockbase` above a signal."""
    parts = leaf.split("/")
    for depth in reversed(range(len(parts))):
        for name in ("timebase", "clockbase", "clockbase/value"):
            stated = tree.get("/".join([*parts[:depth], name]))
            if stated is not None and stated.size and (value := float(Vector(stated)[0])) > 0:
                return value if name == "timebase" else 1 / value
    return None


def _beside(leaf: str, name: str) -> str:
    return f"{leaf.rpartition('/')[0]}/{name}"
