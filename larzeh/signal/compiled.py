"""Compilation with numba, kept on disk so that a command starts at once."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """`function` as machine code, cached beside its module or, failing that, in the user's cache.

    The cache sees only changes to the function's own file, so it should call no compiled code of another.
    Plain loops compile far sooner than array expressions, and a first start waits for that.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        _warn_of_no_cache()
        return numba.njit(**_OPTIONS)(function)


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "compiled code cannot be kept, so every start is slow; set NUMBA_CACHE_DIR to a writable folder"
    )
