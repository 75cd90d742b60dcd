"""LabVIEW's TDMS files: each group is a table, and each channel a column."""

import io
import logging
import math
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from akfcore.errors import InputError
from drivers.files.names import parse_name, with_unit
from drivers.files.source import (
    PIECE_ROWS,
    PREVIEW_ROWS,
    Source,
    Tables,
    Values,
    check_rows,
    damaged,
    preview_of,
    seconds_since,
)
from drivers.files.text import open_binary
from drivers.files.wall_clock import is_stamp

# A segment starts with a tag, flags, a version, and the lengths of all that follows and of its properties.
_LEAD_IN_BYTES = 28
_BIG_ENDIAN_FLAG = 1 << 6
_UNFINISHED = 2**64 - 1  # the length of a last segment that a crash left open
_UNIX_EPOCH = np.datetime64("1970-01-01")


def tdms_tables(path: Path) -> Tables:
    with _open(path) as file:
        return {group.name: partial(_Group, path, group.name) for group in file.groups() if _columns(group)}


class _Column(NamedTuple):
    heading: str
    channel: Any
    part: Callable[[Any], Values] = np.real


class _Axis(NamedTuple):
    """A waveform's, which has no channel of its own. `start_s` is its start in Unix time, or else zero."""

    heading: str
    first: float
    step: float
    start_s: float = 0.0

    @property
    def rate_hz(self) -> float | None:
        """None unless it is the time."""
        name = parse_name(self.heading)
        is_time = name and name.quantity == "time" and self.step > 0
        return 1 / (self.step * name.scale) if is_time and name and name.scale else None

    @property
    def origin_s(self) -> float:
        return self.start_s + self.first / self.step / self.rate_hz if self.rate_hz else 0.0

    def values(self, start: int, count: int) -> Values:
        return self.first + self.step * np.arange(start, start + count)


class _Group(Source):
    """A waveform's time axis gives the sample rate, and any other axis becomes a last column."""

    def __init__(self, path: Path, group: str) -> None:
        self._group = group
        with _open(path) as file:
            columns = _columns(file[group])
            headings = [column.heading for column in columns]
            starts = [_read(column, 0, PREVIEW_ROWS) for column in columns]
            self._cut_short = file.file_status.incomplete_final_segment
        axis = next(filter(None, (_axis(column.channel.properties) for column in columns)), None)
        if axis and not axis.rate_hz:
            headings.append(axis.heading)
            starts.append(axis.values(0, len(starts[0])))
        super().__init__(path, headings, preview_of(starts))
        self.rate_hz = axis.rate_hz if axis else None
        if self._cut_short:
            self.note("The file is cut short, as by a crash. It was read as far as every channel is whole.")

    def read(self, used: Sequence[int]) -> Iterator[tuple[Values, float]]:
        with _open(self.path) as file:
            columns = _columns(file[self._group])
            wanted = [columns[index] for index in used if index < len(columns)]
            axis = self._common_axis(wanted)
            for column in wanted:
                if _lacks_its_scale(column.channel):
                    raise InputError(
                        f"The channel {column.channel.name!r} of {self.path.name} has a kind of scale that "
                        "cannot be applied here. Save its scaled values."
                    )
            lengths = {column.channel.name: len(column.channel) for column in wanted}
            if self._cut_short and lengths:
                lengths = dict.fromkeys(lengths, min(lengths.values()))
            rows = check_rows(self.path, lengths)
            for start in range(0, rows, PIECE_ROWS):
                count = min(PIECE_ROWS, rows - start)
                piece = [
                    self._numbers(columns[index], start, count)
                    if index < len(columns)
                    else axis.values(start, count)
                    for index in used
                ]
                yield np.array(piece), (start + count) / rows

    def _numbers(self, column: _Column, start: int, count: int) -> Values:
        values = _read(column, start, count)
        if values.dtype.kind != "O":
            return values
        return np.array([self.stamps.number(text) if text.strip() else math.nan for text in values])

    def _common_axis(self, columns: Sequence[_Column]) -> _Axis:
        """That of the channels in use, which also sets the rate: a thermometer beside them may be slower."""
        waveforms = [column.channel for column in columns if _axis(column.channel.properties)]
        axes = set(filter(None, (_axis(channel.properties) for channel in waveforms)))
        if len({axis.step for axis in axes}) > 1:
            raise InputError(
                f"The channels of {self.path.name} have different sample rates. Analyse them one at a time, "
                "skipping the others with --columns."
            )
        axis = min(axes, default=_Axis("", math.nan, math.nan))
        self.rate_hz = axis.rate_hz
        names = [parse_name(column.heading) for column in columns]
        if any(name and name.quantity == "time" for name in names):
            dated = [column.channel for column in columns if column.channel.dtype.kind == "M"]
            self.origin_s = float(seconds_since(dated[0][0], _UNIX_EPOCH)) if dated else 0.0
        elif axis.rate_hz:
            self._check_waveform(waveforms[0], axis, axis.rate_hz)
            if (apart_s := np.ptp([one.origin_s for one in axes])) * axis.rate_hz > 0.5:
                self.note(f"The channels start up to {apart_s:.3g} s apart, but were paired row by row.")
        return axis

    def _check_waveform(self, channel: Any, last: _Axis, rate_hz: float) -> None:
        """Each segment may state a waveform's start and step anew, and npTDMS keeps only the last."""
        first = _axis(_first_properties(self.path, channel)) or last
        self.origin_s = first.origin_s
        if first.step != last.step:
            raise InputError(
                f"The waveforms' step in {self.path.name} changes from {first.step:g} to {last.step:g}. "
                "Save each rate in a file of its own, or add a channel of time."
            )
        paused_s = last.origin_s - first.origin_s - len(channel) / rate_hz
        if paused_s > 0:
            self.note(
                f"The waveforms have pauses between them, of over {paused_s:.3g} s in all, which were "
                "left out. A drift within one looks like a landing. To keep them, save a channel of time."
            )
        if rate_hz == 1:
            self.note("The waveform's dt is 1 s, which is LabVIEW's default. If it was not set, give --rate.")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    from nptdms import TdmsFile, log

    # It would print its own warning on a file that is cut short, at each pass.
    log.log_manager.set_level(logging.ERROR)
    # Given a stream, it does not trust an index file that may be older than the data.
    with open_binary(path) as stream:
        try:
            yield TdmsFile.open(stream)
        except InputError:
            raise
        except Exception as error:  # npTDMS raises whatever its damaged input leads it to.
            raise damaged(path, error) from None


def _first_properties(path: Path, channel: Any) -> Mapping[str, Any]:
    """A waveform's, as they were first written. npTDMS is given an index of the segments up to there."""
    from nptdms import TdmsFile

    index = bytearray()
    with open_binary(path) as stream:
        while len(lead_in := stream.read(_LEAD_IN_BYTES)) == _LEAD_IN_BYTES:
            order = ">" if lead_in[4] & _BIG_ENDIAN_FLAG else "<"
            length, properties_length = struct.unpack_from(f"{order}QQ", lead_in, 12)
            if length == _UNFINISHED:
                return channel.properties
            properties = stream.read(properties_length)
            index += b"TDSh" + lead_in[4:] + properties
            if channel.path.encode() in properties and b"wf_increment" in properties:
                break
            stream.seek(length - properties_length, io.SEEK_CUR)
    return TdmsFile.read_metadata(io.BytesIO(index))[channel.group_name][channel.name].properties


def _columns(group: Any) -> list[_Column]:
    columns = []
    for channel in filter(len, group.channels()):
        kind, stated = channel.dtype.kind, channel.properties
        unit = str(stated.get("unit_string") or stated.get("NI_UnitDescription") or "")
        if kind == "M":
            columns.append(_Column("time_s", channel))
        elif kind == "c":
            columns += [
                _Column(with_unit(name, unit), channel, part)
                for name, part in (("x", np.real), ("y", np.imag))
            ]
        elif kind in "fiu" or (kind == "O" and is_stamp(channel[0].strip())):
            columns.append(_Column(with_unit(channel.name, unit), channel))
    return columns


def _lacks_its_scale(channel: Any) -> bool:
    """For a kind of scale that it does not know, npTDMS gives the raw numbers."""
    from nptdms.scaling import get_scaling

    stated = channel.properties
    is_due = stated.get("NI_Scaling_Status") != "scaled" and any(
        key.endswith("]_Scale_Type") for key in stated
    )
    return is_due and get_scaling(stated, {}, {}) is None


def _axis(stated: Mapping[str, Any]) -> _Axis | None:
    """From a channel's properties."""
    heading = f"{stated.get('wf_xname') or 'time'} ({stated.get('wf_xunit_string') or 's'})"
    step, start = stated.get("wf_increment"), stated.get("wf_start_time")
    start_s = float(seconds_since(start, _UNIX_EPOCH)) if isinstance(start, np.datetime64) else 0.0
    return _Axis(heading, stated.get("wf_start_offset", 0.0), step, start_s) if step else None


def _read(column: _Column, start: int, count: int) -> Any:
    """Numbers, or else a wall clock's text."""
    values = column.channel.read_data(start, count)
    if values.dtype.kind == "M":
        return seconds_since(values, column.channel[0])
    return values if values.dtype.kind == "O" else column.part(values).astype(np.float64)
