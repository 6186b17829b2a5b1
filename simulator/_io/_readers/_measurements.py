"""Pairs of target and measured conductance."""

import numpy as np

from ..._base import Array, peak
from ._read import read_array, reading
from ._request import Mark, describe
from ._source import Spec

_LIKELY_SIEMENS = 0.1
_LIKELY_RATIO = 30


def read_measurements(
    spec: Spec,
    *,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: Mark | None = None,
) -> tuple[Array, Array]:
    """Target and measured conductances in siemens, one pair a row of `FILE` or `FILE:KEY`.

    Columns whose headers say "target" and "measured" are found in any order, among any others.
    Without such names there must be two columns, the target first. Units are taken from the
    cells, the header or a title. The options are those of `read_matrix`.
    """
    with reading(spec, unit="S", header=header, labels=labels, decimal=decimal) as request:
        pairs = read_array(request)
        if pairs.shape[1:] != (2,):
            fix = "transpose it" if pairs.shape[:1] == (2,) else "name them in a header"
            raise request.error(
                f"it is {describe(pairs.shape)}, but it needs one column of target and one of "
                f"measured conductance; {fix}"
            )
        targets, measured = np.ascontiguousarray(pairs.T)
        if targets.min() < 0:
            raise request.error(
                f"the target of pair {targets.argmin() + 1} is {targets.min():g} S; "
                "a target conductance cannot be negative"
            )
        sizes = sorted(float(np.abs(column).mean()) for column in (targets, measured))
        if sizes[1] > _LIKELY_RATIO * sizes[0] > 0:
            request.notes.append(
                f"targets and measurements differ {sizes[1] / sizes[0]:.3g}-fold; check the unit "
                "of each column"
            )
        elif peak(pairs) >= _LIKELY_SIEMENS:
            request.notes.append(
                f"the values reach {peak(pairs):g} and are taken as siemens; if they are µS, start "
                "the file with the header: target (uS), measured (uS)"
            )
        return targets, measured
