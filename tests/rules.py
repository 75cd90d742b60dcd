"""Rules that hold for the whole suite. `conftest.py` puts them in force."""

import errno
import functools
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest


def approx(expected, rel=None, abs=None, nan_ok=False, *, plain=pytest.approx):
    """Pytest's own allows an error of 1e-12 unasked, and so takes zero for a mass in kilograms."""
    if abs is None:
        with suppress(TypeError, ValueError):  # not numbers
            values = list(expected.values()) if isinstance(expected, Mapping) else expected
            numbers = [one for one in np.ravel(np.array(values, object)) if isinstance(one, float | complex)]
            sizes = np.abs(numbers)
            rel = 1e-6 if rel is None else rel
            abs = min(1e-12, rel * sizes[sizes > 0].min(initial=1.0))
    return plain(expected, rel, abs, nan_ok)


def follow_windows(monkeypatch):
    """Refuse to rename, replace or delete a file that this process has open, by any of its names."""
    if os.name != "nt":
        for name, paths in {"rename": 2, "replace": 2, "unlink": 1, "remove": 1}.items():
            monkeypatch.setattr(os, name, _unless_open(getattr(os, name), paths))


def _unless_open(function, paths):
    @functools.wraps(function)
    def guarded(*arguments, **options):
        # These two have other code for Windows, where temporary files need no unlinking.
        if not sys._getframe(1).f_globals["__name__"].startswith(("tempfile", "multiprocessing")):
            for path in arguments[:paths]:
                if _is_open(path, options.get("dir_fd")):
                    raise PermissionError(errno.EACCES, "The file is in use", os.fspath(path))
        return function(*arguments, **options)

    return guarded


def _is_open(path, folder):
    try:
        file = os.stat(path, dir_fd=folder, follow_symlinks=False)
    except OSError:
        return False
    for descriptor in Path("/dev/fd").iterdir():
        with suppress(OSError):
            if os.path.samestat(file, os.fstat(int(descriptor.name))):
                return True
    return False
