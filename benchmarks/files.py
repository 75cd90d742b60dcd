"""Time and memory of long traces: `python -m benchmarks.files [SAMPLES]`.

Each format is read by NEMScope and by a peer that loads it whole, then analysed with --estimates,
at a tenth of SAMPLES and at SAMPLES. Every figure comes from a process of its own.
"""

import io
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from akfcore.tracking import warm_up
from app.analysis import Options, open_file, parse_modes
from app.analysis.review import review
from app.cli import main as nemscope
from app.cli.output import print_table
from app.settings import load_preset
from drivers.files import Trace
from drivers.simulator.rig import SimulatedRig

_BEAM = ["--f0", "1e7", "--q", "1e4", "--order", "3", "--tc", "2e-5"]
_NODE = "000/dev1/demods/0/sample"
_CLOCK_HZ = 60e6
_PEERS = {".csv": "numpy.loadtxt", ".npz": "numpy.load", ".h5": "h5py"}


def write(stem: Path, samples: int) -> None:
    """The reference beam with ten landings, in each format."""
    rig = SimulatedRig(load_preset("beam").simulator.replace(seed=0, landings_per_s=0))
    for time_s in np.linspace(0.05, 0.95, 10) * samples / rig.config.sample_rate_hz:
        rig.land([-20], time_s)
    block = rig.advance(samples)
    time_s, x, y = block.time_s, block.signal[0].real, block.signal[0].imag
    np.savetxt(stem.with_suffix(".csv"), np.c_[time_s, x, y], "%.10g", ",", header="time_s,x,y", comments="")
    np.savez(stem.with_suffix(".npz"), time_s=time_s, x=x, y=y)
    with h5py.File(stem.with_suffix(".h5"), "w") as file:
        group = file.create_group(_NODE)
        group.update(timestamp=np.rint(time_s * _CLOCK_HZ).astype(np.uint64), x=x, y=y)
        group.attrs["timebase"] = 1 / _CLOCK_HZ


def read_by_peer(path: Path) -> object:
    if path.suffix == ".csv":
        return np.loadtxt(path, delimiter=",", skiprows=1)
    if path.suffix == ".npz":
        return dict(np.load(path))
    with h5py.File(path) as file:
        return [column[:] for column in file[_NODE].values()]


def read(path: Path) -> object:
    return sum(map(len, Trace(path).blocks([1e7])))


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


def measure(work: Callable[[Path], object], path: Path) -> str:
    began = time.process_time()
    work(path)
    seconds = time.process_time() - began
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


def main(most: int) -> None:
    apart(warm_up)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        stem = Path(folder) / "trace"
        for samples in (most // 10, most):
            apart(write, stem, samples)
            for suffix, peer in _PEERS.items():
                cells = [
                    apart(measure, job, stem.with_suffix(suffix)) for job in (read_by_peer, read, analyze)
                ]
                rows.append([suffix, f"{samples:,}", peer, *cells])
        print("Review: opening takes", apart(measure, browse, stem.with_suffix(".npz")))
    print("Processor time, and the peak memory of the whole process")
    print_table(
        ["Format", "Samples", "Peer", "Peer reads", "We read", "analyze"],
        sorted(rows, key=lambda row: row[0]),
    )


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10_000_000)
