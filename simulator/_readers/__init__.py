"""One reader for every format of matrices, inputs and measurements."""

from ._array_files import read_npz
from ._measurements import MOST_SUMMARY_LEVELS, Measurements, read_measurements
from ._model_weights import AXIS_ORDERS
from ._read import read_array, read_inputs, read_labels, read_matrix, reading
from ._request import ANSWERS, detect_format, split_spec
from ._text_files import read_lines

__all__ = [
    "ANSWERS", "AXIS_ORDERS", "MOST_SUMMARY_LEVELS", "Measurements", "detect_format", "read_array",
    "read_inputs", "read_labels", "read_lines", "read_matrix", "read_measurements", "read_npz",
    "reading", "split_spec",
]  # fmt: skip
