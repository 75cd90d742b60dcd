import json

import numpy as np
import pytest

from app.cli import main
from app.settings import load_preset
from drivers.simulator.rig import SimulatedRig


@pytest.fixture
def nemscope(capsys):
    """Runs the command, and gives its exit status with its JSON object or else all that it printed."""

    def run(*words):
        with pytest.raises(SystemExit) as end:
            main([str(word) for word in words])
        printed = capsys.readouterr()
        return end.value.code, json.loads(printed.out) if printed.out[
            :1
        ] == "{" else printed.out + printed.err

    return run


@pytest.fixture(scope="session")
def columns():
    """0.4 s of the reference beam, with shifts of -30 Hz at 0.1 s and -50 Hz at 0.25 s."""
    rig = SimulatedRig(load_preset("beam").simulator.replace(seed=1, landings_per_s=0))
    rig.land([-30], 0.1)
    rig.land([-50], 0.25)
    block = rig.advance(20_000)
    signal = block.signal[0] * np.exp(0.5j)
    return {"time_s": block.time_s, "x": signal.real, "y": signal.imag}


@pytest.fixture
def save(tmp_path):
    def save(name, columns, header=True):
        path = tmp_path / name
        if path.suffix == ".npz":
            np.savez(path, **columns)
        else:
            rows = np.transpose(list(columns.values()))
            np.savetxt(path, rows, delimiter=",", header=",".join(columns) * header, comments="")
        return path

    return save
