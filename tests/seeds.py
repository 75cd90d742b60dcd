"""Other random numbers for the whole suite, as `python run.py test --seed N` asks."""

import os
from pathlib import Path

import numpy as np

SEED = int(os.environ.get("NEMSCOPE_TEST_SEED") or 0)

plain_rng = np.random.default_rng


def reseed():
    """Mix `SEED` into every seed that a test or the simulator gives to `np.random.default_rng`."""

    def reseeded(seed=None):
        if isinstance(seed, np.random.SeedSequence):
            seed = seed.generate_state(4)
        if isinstance(seed, int | np.integer | list | tuple | np.ndarray):
            seed = np.random.SeedSequence(seed, spawn_key=(SEED,))
        return plain_rng(seed)

    np.random.default_rng = reseeded


def environment():
    """What makes another Python process call `reseed` as it starts."""
    tests = Path(__file__).resolve().parent
    folders = [tests / "startup", tests.parent, os.environ.get("PYTHONPATH")]
    return {"NEMSCOPE_TEST_SEED": str(SEED), "PYTHONPATH": os.pathsep.join(map(str, filter(None, folders)))}
