"""One reader for every format of matrices, inputs and measurements."""

from ._measurements import read_measurements
from ._read import read_inputs, read_matrix
from ._request import ANSWERS
from ._source import split_spec

__all__ = ["ANSWERS", "read_inputs", "read_matrix", "read_measurements", "split_spec"]
