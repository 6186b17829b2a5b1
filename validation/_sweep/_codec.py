"""A tally as bytes and back, bit for bit.

Version 1 is a zlib stream of one line of JSON and then three little-endian arrays: the moments
and the output sums as float64, and the histogram's counts as int64. The JSON `names` the
moments' series; where it does not, they are those of `_first_names`.
"""

import json
import zlib

import numpy as np

from xbarmc.simulator._model import POWER_PARTS, series_names
from xbarmc.simulator._results import Histogram, Tally


def encode(tally: Tally) -> bytes:
    histogram = tally.histogram
    header = {
        "blocks": tally.blocks,
        "trials": tally.trials,
        "series": tally.moments.shape[1],
        "names": series_names((tally.moments.shape[1] - 2) // len(POWER_PARTS) - 1),
        "outputs": tally.output_sums.shape[1],
        "histogram": [histogram.centre, histogram.scale, histogram.least, histogram.greatest],
        "first_bin": histogram.first,
        "history": tally.history,
    }
    arrays = ((tally.moments, "<f8"), (tally.output_sums, "<f8"), (histogram.counts, "<i8"))
    body = b"".join(array.astype(dtype).tobytes() for array, dtype in arrays)
    return zlib.compress(json.dumps(header).encode() + b"\n" + body, level=1)


def decode(data: bytes) -> Tally:
    """Raises `zlib.error` if the bytes fail their checksum."""
    line, _, body = zlib.decompress(data).partition(b"\n")
    header = json.loads(line)
    moments, floats = 4 * header["series"], 4 * header["series"] + 5 * header["outputs"]
    values = np.frombuffer(body, "<f8", floats).astype(np.float64)
    counts = np.frombuffer(body, "<i8", offset=8 * floats).astype(np.int64)
    centre, scale, least, greatest = header["histogram"]
    names = header.get("names") or _first_names(header["series"])
    stored = dict(zip(names, values[:moments].reshape(4, -1).T, strict=True))
    # A term of power that is newer than the tally was not at work in it.
    today = series_names(sum(name.endswith("_total") for name in names) - 1)
    return Tally(
        blocks=header["blocks"],
        trials=header["trials"],
        moments=np.column_stack([stored.get(name, np.zeros(4)) for name in today]),
        output_sums=values[moments:].reshape(5, -1),
        histogram=Histogram(centre, scale, least, greatest, header["first_bin"], counts),
        history=[tuple(row) for row in header["history"]],
    )


def _first_names(series: int) -> list[str]:
    prefixes = ["", *(f"stage{stage}_" for stage in range(1, series // 4))]
    parts = ("total", "memristor", "tia", "wire")
    return ["mse", "noise_mse", *(f"{start}power_{part}" for start in prefixes for part in parts)]
