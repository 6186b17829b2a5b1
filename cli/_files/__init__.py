"""One reader for every file format."""

from ._read import read_inputs, read_matrix, split_spec

__all__ = ["read_inputs", "read_matrix", "split_spec"]
