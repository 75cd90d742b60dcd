"""How the kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Cached on disk, with the GIL released. It must allocate nothing and meet no NaN."""
    # Counting references to the arrays would cost as much as the arithmetic.
    options = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz", "nnan"}, "_nrt": False}
    return cast(_Function, njit(cache=True, nogil=True, **options)(function))


def inlined(function: _Function) -> _Function:
    """A part of a kernel."""
    return cast(_Function, njit(inline="always")(function))
