"""The value of `--noise`: a shape with its σ, a preset's name, or a file."""

import os
from pathlib import Path

from xbarmc.simulator import noise
from xbarmc.simulator._base import InputError, parse_quantity
from xbarmc.simulator._model import SHAPES, Law, Spread

from ._run_options import parts

NOISE_HELP = (
    f"SHAPE:SIGMA, with a shape of {', '.join(SHAPES)} and σ in siemens or in percent of the "
    "target (gaussian:0.5uS, lognormal:5%%, student-t:0.5uS,6 for 6 degrees of freedom); a preset "
    f"({', '.join(noise.PRESETS)}); or a file from xbarmc fit"
)


def noise_file(value: object, folder: str | os.PathLike[str] = "") -> Path | None:
    """The file that the value names, if it is neither a preset nor a shape."""
    if not isinstance(value, str) or value.lower() in noise.PRESETS or _shape_name(value) in SHAPES:
        return None
    return Path(folder, os.path.expanduser(value))


def parse_noise(value: object, folder: str | os.PathLike[str] = "") -> Law:
    """The law that `value` describes. A file is looked for from `folder`."""
    if not isinstance(value, str):
        raise InputError(f'--noise must be text such as "gaussian:0.5uS", not {value!r}')
    if (path := noise_file(value, folder)) is not None:
        if os.path.lexists(path):
            return noise.load(path)
        raise InputError(
            f"--noise {value} is no shape, preset or file; use SHAPE:SIGMA with a shape of "
            f"{', '.join(SHAPES)}, or a preset: {', '.join(noise.PRESETS)}"
        )
    if value.lower() in noise.PRESETS:
        return noise.preset(value.lower())
    name, arguments = _shape_name(value), value.partition(":")[2]
    if not arguments:
        raise InputError(f"--noise {name} needs its σ, as in {name}:0.5uS or {name}:5%")
    names = SHAPES[name]._parameters()
    form = f"SIGMA or {','.join(['SIGMA', *names]).upper()}"
    sigma, *own = (
        parts(arguments, f"--noise {name}:", form, 1 + len(names)) if names else [arguments]
    )
    numbers = (parse_quantity(item, "", key) for item, key in zip(own, names, strict=False))
    return SHAPES[name](_sigma(str(sigma)), *numbers)


def _shape_name(value: str) -> str:
    return value.partition(":")[0].strip().lower().replace("log-normal", "lognormal")


def _sigma(text: str) -> float | Spread:
    if text.rstrip().endswith("%"):
        return noise.Proportional(parse_quantity(text, "", "the σ of --noise"))
    return parse_quantity(text, "S", "the σ of --noise")
