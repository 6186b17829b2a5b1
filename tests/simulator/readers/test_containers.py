"""Other libraries' arrays, passed from Python."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import A, B

from xbarmc.simulator import InputError
from xbarmc.simulator._base._checks import as_inputs, as_matrix


@pytest.mark.parametrize(
    "value",
    [
        scipy.sparse.csr_matrix(A),
        scipy.sparse.coo_array(A),
        pd.DataFrame(A, columns=["toarray", "detach"]),
        pd.DataFrame(A).astype("Float64"),
        pd.DataFrame(A).astype(pd.SparseDtype(float)),
        np.ma.masked_array(A),
    ],
)
def test_matrices(value):
    assert as_matrix(value).tolist() == A


@pytest.mark.parametrize(
    "value", [B, [B], np.transpose([B]), pd.Series(B), pd.DataFrame(B), scipy.sparse.csr_array([B])]
)
def test_a_vector_may_be_a_row_or_a_column(value):
    assert as_inputs(value, (3, 2)).tolist() == [B]


def test_tensors():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(A, requires_grad=True)
    for value in (
        tensor,
        tensor.bfloat16(),
        tensor.to_sparse(),
        [*tensor],
        torch.nn.Parameter(tensor),
    ):
        assert as_matrix(value).tolist() == A
    with pytest.raises(InputError, match="complex"):
        as_matrix(tensor.cfloat().conj())
    with pytest.raises(InputError, match="real numbers"):
        as_matrix(tensor.to("meta"))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pd.DataFrame({"w": [1.0], "name": ["a"]}), r"matrix\[0, 1\] is 'a'"),
        (pd.DataFrame([[1, None]], dtype="Float64"), r"matrix\[0, 1\] is (<NA>|NaN)"),
        (pd.DataFrame({"Unnamed: 0": [0], "w": [1.0]}), "index_col=0"),
        (scipy.sparse.coo_array((10**6, 10**6)), "limits"),
        (np.ma.masked_equal(A, 3), "masked"),
        ([[1, 2], [3]], "equal length"),
    ],
)
def test_refusals(value, message):
    with pytest.raises(InputError, match=message):
        as_matrix(value)
