"""Copies a user's `Custom` noise function with the globals, closures and helpers that it reads.

numba freezes all of those when it compiles. Compiled code may thus be used again only while they
are the same, and helpers that the user has compiled must be compiled anew. A `Snapshot` holds the
copy, and compares equal to another if nothing has changed.
"""

import builtins
import dis
import hashlib
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ._errors import InputError

_LIBRARIES = {"numpy", "numba", "scipy", "math", "cmath", "operator", "builtins"}
"""Packages whose contents do not change, and which numba knows by identity."""


@dataclass(frozen=True)
class Snapshot:
    """A copy of a function that later changes cannot reach. Equal ones compute the same."""

    function: Any = field(compare=False)
    contents: tuple[object, ...]


def snapshot(draw: Any, wrap: Callable[[Any], Any] = lambda helper: helper) -> Snapshot:
    """`draw` as it is now, with `wrap` applied to each helper. It must make no random numbers."""
    copier, source = _Copier(wrap), _source(draw)
    function = copier.function(source, lambda f: f) if source else copier.value(draw, set())
    return Snapshot(function, tuple(copier.contents))


class _Copier:
    """Copies what a function can reach, and lists it in `contents`."""

    def __init__(self, wrap: Callable[[Any], Any]) -> None:
        self.contents: list[object] = []
        self._wrap = wrap
        self._helpers: dict[FunctionType, Any] = {}
        self._open_modules: list[ModuleType] = []

    def function(self, source: FunctionType, wrap: Callable[[Any], Any]) -> Any:
        code, attributes = source.__code__, set(_names(source.__code__, "ATTR", "METHOD"))
        cells = tuple(CellType() for _ in code.co_freevars)
        namespace = {"__name__": source.__module__, "__builtins__": vars(builtins)}
        self.contents.append(code)
        defaults = self.value(source.__defaults__, attributes)
        copy = FunctionType(code, namespace, source.__name__, defaults, cells)
        copy.__kwdefaults__ = source.__kwdefaults__
        self.value(tuple((source.__kwdefaults__ or {}).values()), attributes)
        # It is listed before it is filled, since it may call itself.
        result = self._helpers[source] = wrap(copy)
        for name in sorted(source.__globals__.keys() & _names(code, "GLOBAL")):
            self.contents.append(name)
            namespace[name] = self.value(source.__globals__[name], attributes)
        for cell, original in zip(cells, source.__closure__ or (), strict=True):
            if original != CellType():
                cell.cell_contents = self.value(original.cell_contents, attributes)
        return result

    def value(self, value: Any, attributes: set[str]) -> Any:
        """A copy of `value`. Of a module, only the `attributes` that the code uses are copied."""
        if _is_random(value) or (value is np and "random" in attributes):
            raise InputError(
                "the Custom law's draw(g, z, u) makes random numbers of its own, so a seed would "
                "not repeat its results; use its normal z and its uniform u instead"
            )
        if isinstance(value, np.ndarray | np.generic):
            digest = hashlib.sha256(value.tobytes()).digest()
            self.contents.append((type(value), value.dtype, value.shape, digest))
            return value.copy()
        if isinstance(value, tuple):
            self.contents.append((type(value), len(value)))
            items = [self.value(item, attributes) for item in value]
            return getattr(value, "_make", tuple)(items)
        if isinstance(value, ModuleType) and not _in_library(value.__name__):
            return self._module(value, attributes)
        if (source := _source(value)) and not _in_library(source.__module__):
            return self._helper(value, source)
        plain = isinstance(value, int | float | complex | str | bytes)
        self.contents.append((type(value), repr(value) if plain else id(value)))
        return value

    def _helper(self, helper: Any, source: FunctionType) -> Any:
        if source in self._helpers:
            self.contents.append(list(self._helpers).index(source))
            return self._helpers[source]
        if helper is not source and _self_contained(source):
            # Nothing in it can be stale, so it keeps the types that it was compiled for.
            self.function(source, lambda _: helper)
            self.contents.append(id(helper))
            return helper
        return self.function(source, self._wrap)

    def _module(self, module: ModuleType, attributes: set[str]) -> ModuleType:
        if module in self._open_modules:
            return module
        self._open_modules.append(module)
        copy = ModuleType(module.__name__)
        for name in sorted(attributes):
            if hasattr(module, name):
                self.contents.append((module.__name__, name))
                setattr(copy, name, self.value(getattr(module, name), attributes))
        self._open_modules.pop()
        return copy


def _source(value: Any) -> FunctionType | None:
    """The Python function that `value` is, or that one of numba's decorators made it from."""
    if type(value).__module__.startswith("numba."):
        value = getattr(value, "__wrapped__", None)
    return value if isinstance(value, FunctionType) else None


def _names(code: CodeType, *kinds: str) -> Iterator[str]:
    """The names that `code`, or a function inside it, loads as one of these `kinds`."""
    loads = {f"LOAD_{kind}" for kind in kinds}
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in loads)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant, *kinds)


def _self_contained(source: FunctionType) -> bool:
    """Whether a function reads nothing from outside but libraries, which never change."""
    names = source.__globals__.keys() & _names(source.__code__, "GLOBAL")
    read = [source.__globals__[name] for name in names]
    return not source.__closure__ and all(
        isinstance(value, ModuleType) and _in_library(value.__name__) for value in read
    )


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_random(value: Any) -> bool:
    """Whether `value` is a module of random numbers, a generator, or a function of either."""
    if isinstance(value, ModuleType):
        return value.__name__ in ("random", "numpy.random")
    generators = (random.Random, np.random.RandomState, np.random.Generator)
    home = str(getattr(value, "__module__", ""))
    return isinstance(getattr(value, "__self__", value), generators) or "numpy.random" in home
