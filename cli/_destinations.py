"""Output paths are checked before the work starts, so that a long run is not lost at its end."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from ..simulator._atomic import is_stream
from ..simulator._errors import InputError

_Paths = Iterable[str | os.PathLike[str] | None]


def check_destinations(paths: _Paths, inputs: _Paths = ()) -> None:
    """Refuse an output that cannot be written, is one of `inputs`, or is named twice.

    None, an option that was not given, is skipped in both lists.
    """
    taken = [(Path(path).expanduser(), "is also an input") for path in inputs if path is not None]
    for name in (os.fspath(path) for path in paths if path is not None):
        try:
            path = Path(name).expanduser()
            if is_stream(path):
                continue
            clashes = (role for other, role in taken if _same(path, other))
            if clash := next(clashes, None):
                raise InputError(f"the output {name} {clash}; choose another name")
            if obstacle := _obstacle(name, Path(os.path.realpath(path))):
                raise InputError(f"cannot write {name or 'to an empty name'}: {obstacle}")
        except OSError as error:
            raise InputError(
                f"cannot write {name}: {error.strerror or error}; choose another place"
            ) from error
        taken.append((path, "is named twice"))


def _same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def _obstacle(name: str, target: Path) -> str | None:
    if target.is_dir() or name.endswith(("/", os.sep)):
        return "it is a folder; add a file name"
    if not target.parent.is_dir():
        return f"there is no folder {target.parent}; create it first"
    if target.exists() and not os.access(target, os.W_OK):
        return "it is read-only; choose another name"
    # Permission bits miss read-only mounts and access lists, so try it.
    with tempfile.TemporaryFile(dir=target.parent):
        return None
