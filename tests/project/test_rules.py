import os
import subprocess
import sys

import numpy as np
import pytest

from tests import seeds


@pytest.mark.parametrize(
    ("zero", "tiny"),
    [(0, 1e-17), (0, -5e-20), ([1, 0], [1, 1e-17]), ([0, 0], np.array([1e-17, 0])), ({1: 0}, {1: 5e-20})],
)
@pytest.mark.parametrize("rel", [None, 0.1])
def test_approx_of_a_tiny_number_refuses_zero(zero, tiny, rel):
    assert zero != pytest.approx(tiny, rel=rel)
    assert tiny == pytest.approx(tiny, rel=rel)


def test_approx_still_allows_for_rounding():
    sums = [0.1 + 0.2, 0.1 + 0.2 - 0.3]
    assert sums == pytest.approx([0.3, 0.0])


def test_an_open_file_keeps_all_of_its_names(tmp_path):
    first, second, other = (tmp_path / name for name in "abc")
    other.touch()
    with first.open("w"):
        second.hardlink_to(first)
        for action in (second.unlink, lambda: first.rename(tmp_path / "d"), lambda: other.replace(first)):
            with pytest.raises(PermissionError):
                action()
    second.unlink()
    assert sorted(tmp_path.iterdir()) == [first, other]


@pytest.mark.parametrize("seed", [1, [1, 2], np.random.SeedSequence(1)])
def test_another_seed_gives_other_numbers_that_can_be_repeated(monkeypatch, seed):
    usual = np.random.default_rng(seed).random()
    monkeypatch.setattr(np.random, "default_rng", np.random.default_rng)
    monkeypatch.setattr(seeds, "SEED", seeds.SEED + 1)
    seeds.reseed()
    assert usual != np.random.default_rng(seed).random() == np.random.default_rng(seed).random()


def test_another_seed_reaches_the_programs_that_a_test_starts(monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", np.random.default_rng)
    monkeypatch.setattr(seeds, "SEED", seeds.SEED + 1)
    seeds.reseed()
    command = [sys.executable, "-c", "import numpy; print(numpy.random.default_rng(1).random())"]
    drawn = subprocess.check_output(command, env=os.environ | seeds.environment())
    assert float(drawn) == np.random.default_rng(1).random()
