"""How kernels are compiled and cached, with numba's cache made safe to rely on."""

import hashlib
import logging
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_MARK = "_xbarmc_"
_CODEGEN_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "BOUNDSCHECK")

INTERPRETED: list[Callable[..., None]] = []
"""With numba's JIT off, a routine's address is its index here."""


@cache
def _fingerprint(folder: Path) -> str:
    """A digest of all that shapes the machine code of the functions in `folder`.

    numba's cache sees neither edits to a callee in another file nor compile flags. It files code
    under the function's name, so adding this digest to the name makes it see both.
    """
    digest = hashlib.sha256()
    for path in sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")}):
        digest.update(path.read_bytes())
    digest.update(repr([os.environ.get(f"NUMBA_{name}") for name in _CODEGEN_SETTINGS]).encode())
    return digest.hexdigest()[:12]


def _cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    function.__qualname__ += f"{_MARK}{_fingerprint(Path(function.__code__.co_filename).parent)}"
    try:
        return compiler(cache=True)(function)
    except (RuntimeError, OSError):
        # numba found no folder that it can write to, so each process compiles for itself.
        return compiler(cache=False)(function)


def kernel(function: F) -> F:
    """A compiled function for Python to call. It releases the GIL and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(F, _cached(lambda cache: numba.njit(cache=cache, nogil=True, **_OPTIONS), function))


def inline(function: F) -> F:
    """A compiled function that only other compiled code calls, and that is built into it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))


class Routine:
    """A compiled function that kernels call through its address.

    One kernel thus serves every noise law, and only the routines in use are ever compiled.
    """

    def __init__(self, function: Callable[..., None], signature: Any, *, cache: bool) -> None:
        self._function, self._signature, self._cache = function, signature, cache
        self._lock = threading.Lock()
        self._compiled: Any = None

    @property
    def address(self) -> int:
        """Where the machine code is. The first use compiles it or loads it from the cache."""
        if numba.config.DISABLE_JIT:
            INTERPRETED.append(self._function)
            return len(INTERPRETED) - 1
        with self._lock:
            if self._compiled is None:
                self._compiled = (
                    _cached(self._compiler, self._function)
                    if self._cache
                    else self._compiler(cache=False)(self._function)
                )
        return int(self._compiled.address)

    def _compiler(self, cache: bool) -> Any:
        return numba.cfunc(self._signature, cache=cache, **_OPTIONS)


def routine(signature: Any, *, cache: bool = True) -> Callable[[Callable[..., None]], Routine]:
    """Decorate a function as a `Routine` of the given numba signature."""
    return lambda function: Routine(function, signature, cache=cache)


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Says once why a run is slow to start. Loading from the cache runs no compiler pass."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and _MARK in started.data["qualname"]:
            self.announced = True
            logging.getLogger("xbarmc").info("compiling the kernel; later runs reuse it")

    def on_end(self, ended: Any) -> None:
        """Nothing is left to say."""


event.register("numba:run_pass", _FirstCompilation())
