"""How the kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., object])

# Numba renews its cache when a function's own file changes, but not when a file that it inlines does.
_INLINED = ("_algebra.py", "_jit.py", "_layout.py", "_linearise.py", "_simd.py")
_EDITION = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _INLINED))


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """Cached on disk, with the GIL released."""

    def decorate(function: _Function) -> _Function:
        function.__qualname__ += f"_{_EDITION:08x}"
        return cast(_Function, njit(cache=True, nogil=True, error_model="numpy", **options)(function))

    return decorate


def kernel(function: _Function) -> _Function:
    """A loop over samples. It must allocate nothing and compute with no NaN."""
    # Counting references to the arrays would cost as much as the arithmetic.
    return compiled(fastmath={"contract", "arcp", "nsz", "nnan"}, _nrt=False)(function)


def inlined(function: _Function) -> _Function:
    """A part of a compiled function."""
    return cast(_Function, njit(inline="always")(function))


def in_python(function: _Function) -> _Function:
    """The same function uncompiled, for a few calls from Python."""
    return cast(_Function, cast(Any, function).py_func)
