"""The time that every reader takes: `python -m benchmarks.files [SAMPLES] [--analyze]`.

Each format is read by NEMScope and by a peer that loads it whole, at a tenth of SAMPLES and at SAMPLES, or at
the most that suits the format. With --analyze, three formats are analysed instead, each time in a process of
its own, which shows the peak memory too.
"""

import io
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from nptdms import TdmsFile
from python_calamine import load_workbook
from scipy.io import loadmat

from akfcore.tracking import warm_up
from app.analysis import Options, open_file, parse_modes
from app.analysis.review import review
from app.cli import main as nemscope
from app.cli.output import print_table
from app.settings import load_preset
from drivers.files import ModeFiles, Trace, read_sweep
from drivers.files.source import Values
from drivers.simulator.rig import SimulatedRig
from tests.files import containers

_BEAM = ["--f0", "1e7", "--q", "1e4", "--order", "3", "--tc", "2e-5"]
_NODE = "000/dev1/demods/0/sample"
_CLOCK_HZ = 60e6
_CHUNK_SAMPLES = 5000
_LVM_HEADER = "LabVIEW Measurement\nY_Unit_Label\tHz\n***End_of_Header***\nX_Value\tFrequency\tComment"
_NANONIS_HEADER = "Experiment\tHistory Data\nSample Period (ms)\t1\n\n[DATA]\nOC M1 Freq. Shift (Hz)"

Columns = dict[str, Values]


def beam(samples: int) -> Columns:
    """The reference beam with ten landings."""
    rig = SimulatedRig(load_preset("beam").simulator.replace(seed=0, landings_per_s=0))
    for time_s in np.linspace(0.05, 0.95, 10) * samples / rig.config.sample_rate_hz:
        rig.land([-20], time_s)
    block = rig.advance(samples)
    return {"time_s": block.time_s, "x": block.signal[0].real, "y": block.signal[0].imag}


def log_hz(samples: int, seed: int = 0) -> Values:
    """A PLL's log with a landing in every thousand readings."""
    return 1e7 + np.random.default_rng(seed).normal(0, 0.5, samples) - 20 * (np.arange(samples) // 1000)


def write_text(path: Path, header: str, *columns: np.ndarray, delimiter: str = ",") -> None:
    np.savetxt(path, np.column_stack(columns), "%.13g", delimiter, header=header, comments="")


def write_wall_clock(path: Path, samples: int) -> None:
    """Stamps to the millisecond at 837 Sa/s, which have to be evened."""
    stamps = np.datetime64("2025-01-21T23:50", "ms") + np.arange(samples) * 1000 // 837
    rows = (f"{stamp},{hz:.4f}\n" for stamp, hz in zip(stamps.astype(str), log_hz(samples), strict=True))
    path.write_text("Time,Frequency (Hz)\n" + "".join(rows), encoding="utf-8")


def write_labone(path: Path, samples: int) -> None:
    columns = beam(samples)
    with h5py.File(path, "w") as file:
        group = file.create_group(_NODE)
        group.update(timestamp=np.rint(columns.pop("time_s") * _CLOCK_HZ).astype(np.uint64), **columns)
        group.attrs["timebase"] = 1 / _CLOCK_HZ


def write_labone_chunks(path: Path, samples: int) -> None:
    """Two PLLs, in a chunk for every few seconds."""
    ticks = 10**9 + 71_680 * np.arange(samples, dtype=np.uint64)
    with h5py.File(path, "w") as file:
        for number in range(2):
            readings_hz = log_hz(samples, number)
            for chunk, start in enumerate(range(0, samples, _CHUNK_SAMPLES)):
                rows = slice(start, start + _CHUNK_SAMPLES)
                group = file.create_group(f"{chunk:03}/dev1/pids/{number}/stream/value")
                group.update(timestamp=ticks[rows], value=readings_hz[rows])


def write_modes(path: Path, samples: int) -> None:
    for seed, file in enumerate((path, _second_mode(path))):
        np.savez(
            file, time_s=np.arange(samples) * (1 + 1e-5 * seed) / 4000, frequency_hz=log_hz(samples, seed)
        )


def _second_mode(path: Path) -> Path:
    return path.with_stem("second")


def load_text(path: Path, dtype: str = "f8", delimiter: str | None = ",", skiprows: int = 1) -> object:
    return np.loadtxt(path, dtype, delimiter=delimiter, skiprows=skiprows)


def load_hdf5(path: Path) -> object:
    arrays = []
    with h5py.File(path) as file:
        file.visititems(lambda _, node: arrays.append(node[:]) if isinstance(node, h5py.Dataset) else None)
    return arrays


def read_trace(path: Path) -> object:
    return sum(map(len, Trace(path).blocks()))


@dataclass(frozen=True)
class Format:
    file: str
    write: Callable[[Path, int], object]
    peer: str
    load: Callable[[Path], object]
    read: Callable[[Path], object] = read_trace
    most: int = sys.maxsize


FORMATS = {
    "CSV": Format(
        "trace.csv",
        lambda path, samples: write_text(path, "time_s,x,y", *beam(samples).values()),
        "numpy.loadtxt",
        load_text,
    ),
    "CSV, wall clock": Format(
        "clock.csv",
        write_wall_clock,
        "numpy.loadtxt",
        lambda path: load_text(path, dtype="M8[ms],f8"),
    ),
    "LabOne PID CSV": Format(
        "dev1_pids_0_stream_value.csv",
        lambda path, n: write_text(
            path, "chunk,timestamp,value", np.zeros(n), 1e9 + 70 * np.arange(n), log_hz(n)
        ),
        "numpy.loadtxt",
        load_text,
    ),
    "Nanonis": Format(
        "history.dat",
        lambda path, samples: write_text(path, _NANONIS_HEADER, log_hz(samples) - 1e7),
        "numpy.loadtxt",
        lambda path: load_text(path, skiprows=5),
    ),
    "LVM": Format(
        "log.lvm",
        lambda path, n: write_text(path, _LVM_HEADER, np.arange(n) / 1000, log_hz(n), delimiter="\t"),
        "numpy.loadtxt",
        lambda path: load_text(path, delimiter=None, skiprows=4),
    ),
    ".npz": Format(
        "trace.npz",
        lambda path, samples: np.savez(path, allow_pickle=False, **beam(samples)),
        "numpy.load",
        lambda path: dict(np.load(path)),
    ),
    "Two .npz as modes": Format(
        "first.npz",
        write_modes,
        "numpy.load",
        lambda path: [dict(np.load(file)) for file in (path, _second_mode(path))],
        lambda path: sum(map(len, ModeFiles([Trace(path), Trace(_second_mode(path))]).blocks())),
    ),
    "LabOne HDF5": Format("trace.h5", write_labone, "h5py", load_hdf5),
    "LabOne HDF5 in chunks": Format("chunks.h5", write_labone_chunks, "h5py", load_hdf5),
    "MATLAB 7": Format(
        "old.mat",
        lambda path, samples: containers.write_matlab(path, beam(samples)),
        "scipy.io",
        loadmat,
    ),
    "MATLAB 7.3": Format(
        "new.mat", lambda path, samples: containers.write_matlab_73(path, beam(samples)), "h5py", load_hdf5
    ),
    "TDMS": Format(
        "trace.tdms",
        lambda path, n: containers.write_tdms(path, {"Run": [(*column, {}) for column in beam(n).items()]}),
        "npTDMS",
        TdmsFile.read,
    ),
    "Workbook": Format(
        "trace.xlsx",
        lambda path, n: containers.write_workbook(
            path, {"Run": [("time_s", "x", "y"), *np.column_stack(list(beam(n).values())).tolist()]}
        ),
        "calamine",
        lambda path: load_workbook(path).get_sheet_by_index(0).to_python(),
        most=100_000,
    ),
    "Touchstone": Format(
        "sweep.s1p",
        lambda path, samples: write_text(path, "# Hz S RI R 50", *beam(samples).values(), delimiter=" "),
        "numpy.loadtxt",
        lambda path: load_text(path, delimiter=None),
        read_sweep,
        most=100_000,
    ),
}


def analyze(path: Path) -> None:
    estimates = path.with_name("estimates.csv" if path.suffix == ".csv" else "estimates.npz")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors, suppress(SystemExit):
        nemscope(["analyze", str(path), *_BEAM, "--estimates", str(estimates)])
    if not estimates.exists():
        raise RuntimeError(errors.getvalue())
    estimates.unlink()


def browse(path: Path) -> None:
    """Open a trace as the window does, then look at ranges of every scale."""
    modes = parse_modes({"f0_hz": "1e7", "q": "1e4", "order": "3", "tc_s": "2e-5"})
    result = review(open_file(path, Options(modes=modes)))
    began = time.process_time()
    for start, share in zip(np.linspace(0, 0.9, 200), np.geomspace(1, 1e-5, 200), strict=True):
        result.history.view(start * result.duration_s, (start + share) * result.duration_s)
    print(f"Review: a range of time is fetched in {(time.process_time() - began) / 200 * 1e3:.1f} ms")


def processor_s(work: Callable[[Path], object], path: Path) -> float:
    began = time.process_time()
    work(path)
    return time.process_time() - began


def write(name: str, path: Path, samples: int) -> None:
    """A format goes to its process by name, since a lambda cannot be sent."""
    FORMATS[name].write(path, samples)


def measure(work: Callable[[Path], object], path: Path) -> str:
    seconds = processor_s(work, path)
    if sys.platform == "win32":
        return f"{seconds:.2f} s"
    import resource

    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"{seconds:.2f} s, {peak_bytes / 1e6:.0f} MB"


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def time_readers(folder: Path, most: int) -> None:
    rows = []
    for name, form in FORMATS.items():
        path, samples = folder / form.file, min(most, form.most)
        cells: list[str] = []
        for count in (samples // 10, samples):
            form.write(path, count)
            if not cells:
                form.read(path)  # so that importing a library does not flatter the ratio
            cells += [f"{processor_s(work, path):.3f}" for work in (form.load, form.read)]
        ratio = float(cells[3]) / float(cells[1])
        rows.append([name, f"{samples:,}", form.peer, *cells[2:], cells[1], f"{ratio:.1f}"])
    print("Processor time in seconds")
    print_table(["Format", "Samples", "Peer", "Peer reads", "Ours", "A tenth", "Ratio"], rows)


def time_analyses(folder: Path, most: int) -> None:
    apart(warm_up)
    print("Processor time, and the peak memory of the whole process")
    for name in ("CSV", "LabOne HDF5", ".npz"):
        path = folder / FORMATS[name].file
        for samples in (most // 10, most):
            apart(write, name, path, samples)
            print(f"{name}, {samples:,} samples:", apart(measure, analyze, path))
    print("Review: opening takes", apart(measure, browse, path))


if __name__ == "__main__":
    counts = [int(float(argument)) for argument in sys.argv[1:] if argument != "--analyze"]
    with tempfile.TemporaryDirectory() as scratch:
        (time_analyses if "--analyze" in sys.argv else time_readers)(
            Path(scratch), counts[0] if counts else 10**6
        )
