"""One reader for every format of matrices, inputs and measurements."""

from ._array_files import read_npz
from ._lines import read_lines
from ._measurements import read_measurements
from ._pairs import MOST_SUMMARY_LEVELS, Measurements
from ._read import read_array, read_inputs, read_labels, read_matrix, reading
from ._request import ANSWERS
from ._source import detect_format, split_spec
from ._weight_layouts import LAYOUTS

__all__ = [
    "ANSWERS", "LAYOUTS", "MOST_SUMMARY_LEVELS", "Measurements", "detect_format", "read_array",
    "read_inputs", "read_labels", "read_lines", "read_matrix", "read_measurements", "read_npz",
    "reading", "split_spec",
]  # fmt: skip
