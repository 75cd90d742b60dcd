"""Writers of labs' containers, for the tests and the benchmark."""

import struct
from dataclasses import dataclass
from uuid import uuid4

import h5py
import numpy as np
from nptdms import ChannelObject, TdmsWriter
from openpyxl import Workbook
from scipy.io import savemat


@dataclass
class MatlabObject:
    """A table, a date or the like. The variable is only a reference into a store that MATLAB alone reads."""

    matlab_class: str
    REFERENCE = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4")

    def as_version_5(self, name):
        def element(kind, data):
            return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

        text, int32, uint32, matrix, uint32_class, opaque_class = 1, 5, 6, 14, 13, 17
        reference = element(uint32, struct.pack("<II", uint32_class, 0)) + element(
            int32, struct.pack("<ii", 6, 1)
        )
        reference += element(text, b"") + element(uint32, self.REFERENCE.tobytes())
        names = b"".join(element(text, word.encode()) for word in (name, "MCOS", self.matlab_class))
        return element(
            matrix, element(uint32, struct.pack("<II", opaque_class, 0)) + names + element(matrix, reference)
        )


def write_hdf5(path, arrays, attributes=None):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        for name, stated in (attributes or {}).items():
            file[name].attrs.update(stated)
    return path


def write_matlab(path, variables, **options):
    objects = {name: value for name, value in variables.items() if isinstance(value, MatlabObject)}
    savemat(path, {name: value for name, value in variables.items() if name not in objects}, **options)
    with path.open("ab") as stream:
        stream.writelines(value.as_version_5(name) for name, value in objects.items())
    return path


def write_matlab_73(path, variables):
    """As MATLAB's -v7.3: a list of dicts is a struct array, and a tuple is a cell array."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _store(group, name, value):
    def references(values):
        store = group.file.require_group("#refs#")
        return np.array([[_store(store, uuid4().hex, one).ref] for one in values], h5py.ref_dtype)

    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            _store(node, field, inner)
    elif isinstance(value, list):
        node, kind = group.create_group(name), "struct"
        for field in value[0]:
            node[field] = references([element[field] for element in value])
    elif isinstance(value, tuple):
        node, kind = group.create_dataset(name, data=references(value)), "cell"
    elif isinstance(value, MatlabObject):
        node, kind = group.create_dataset(name, data=[value.REFERENCE]), value.matlab_class
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.array([list(map(ord, value))], "u2").T), "char"
    else:
        array = np.atleast_2d(value).T
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        node, kind = group.create_dataset(name, data=array), "uint64" if array.dtype.kind == "u" else "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write_tdms(path, groups, segment_rows=1000):
    """`groups` maps each group's name to its channels, as (name, values, properties)."""
    rows = max(len(values) for channels in groups.values() for _, values, _ in channels)
    with TdmsWriter(path) as writer:
        for start in range(0, rows, segment_rows):
            writer.write_segment(
                [
                    ChannelObject(group, name, values[start : start + segment_rows], properties)
                    for group, channels in groups.items()
                    for name, values, properties in channels
                    if len(values) > start
                ]
            )
    return path


def write_workbook(path, sheets):
    book = Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path
