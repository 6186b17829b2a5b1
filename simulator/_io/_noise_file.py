"""Noise laws in files, as `xbarmc fit` writes them and `--noise FILE` reads them."""

import json
import os

from .._base import InputError, Spelling, atomic_write
from .._model import Law
from .._readers import read_lines, reading
from ._serial import from_data, to_data

_FORMAT, _VERSION = "xbarmc-noise", 1
_MOST_BYTES = 1 << 24


def save(law: Law, path: str | os.PathLike[str]) -> None:
    """Write a built-in noise law to a JSON file, whole or not at all."""
    if not isinstance(law, Law):
        raise InputError(f"save takes a noise law and then a path, not {law!r}")
    document = {"format": _FORMAT, "version": _VERSION, "law": to_data(law)}
    with atomic_write(path) as file:
        file.write(json.dumps(document, indent=1).encode() + b"\n")


def load(path: str | os.PathLike[str]) -> Law:
    """Read a noise law that `save` or `xbarmc fit` wrote."""
    name = os.fspath(path)
    with reading(path) as request:
        request.refuse_key()
        try:
            small = request.path.stat().st_size <= _MOST_BYTES
            text = "\n".join(line for _, line in read_lines(request)) if small else ""
        except InputError:  # It is not text.
            text = ""
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if _FORMAT in error.doc:
            raise InputError(
                f"{name} is not a whole noise file: its JSON breaks at line {error.lineno}, column "
                f"{error.colno} ({error.msg}); mend it, or write it again with xbarmc fit"
            ) from error
        document = None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(
            f"{name} is not a whole noise file; make one from measurements with "
            + ("xbarmc fit MEASUREMENTS --save FILE" if Spelling.flags else "fit_noise and save")
        )
    # An editor or another program may have made the 1 a "1" or a 1.0.
    version = str(document.get("version")).strip().removesuffix(".0")
    if version != str(_VERSION):
        newer = version.isdecimal() and version.strip("0")
        fix = "upgrade xbarmc" if newer else f'write "version": {_VERSION}'
        raise InputError(
            f"{name} has format version {document.get('version')!r}, and this xbarmc reads "
            f"version {_VERSION}; {fix}"
        )
    try:
        law = from_data(document.get("law"))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if not isinstance(law, Law):
        raise InputError(f"{name} holds no noise law; write it again with xbarmc fit")
    return law
