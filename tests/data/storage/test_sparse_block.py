import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from cmtf_sklearn import CoupledDataset, SparseBlock

COORDS = ([0, 2, 2], [1, 0, 1])


@pytest.mark.parametrize(("absent", "rest"), [("missing", np.nan), ("zero", 0)])
def test_absent_cells_mean_what_absent_says(absent, rest):
    block = SparseBlock(COORDS, np.float32([4, 0, 6]), (3, 2), absent=absent)
    expected = np.float32([[rest, 4], [rest, rest], [0, 6]])
    assert_array_equal(block.to_dense(), expected, strict=True)


@pytest.mark.parametrize("values", [[4, np.nan, 6], np.ma.masked_equal([4, 5, 6], 5)])
def test_missing_values_are_left_out(values):
    block = SparseBlock(COORDS, values, (3, 2), absent="missing")
    assert block.values.tolist() == [4, 6]
    assert [index.tolist() for index in block.coords] == [[0, 2], [1, 1]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"absent": "nan"}, "absent must be"),
        ({"shape": (3,)}, "two or more positive integers"),
        ({"shape": (3, 0)}, "two or more positive integers"),
        ({"shape": (2, 2)}, "coordinate 2 is out of range for axis 0"),
        ({"coords": ([0, 2, 2], [1, -1, 1])}, "coordinate -1 is out of range"),
        ({"coords": ([0, 2, 2], [1, 1, 1])}, r"cell \(2, 1\) appears more than once"),
        ({"coords": ([0.0, 2, 2], [1, 0, 1])}, "must be integers"),
        ({"coords": np.transpose(COORDS)}, "one per axis"),
        ({"values": [1, 2]}, "of one length"),
        ({"values": [1, np.inf, 2]}, r"infinite value at \(2, 0\)"),
        ({"values": [1, np.nan, 2]}, r"NaN at \(2, 0\)"),
        ({"values": ["1", "2", "3"]}, "text"),
    ],
)
def test_bad_input(changes, message):
    good = {"coords": COORDS, "values": [4, 5, 6], "shape": (3, 2), "absent": "zero"}
    with pytest.raises((ValueError, TypeError), match=message):
        SparseBlock(**{**good, **changes})


def test_cells_stay_distinct_in_a_shape_beyond_64_bits():
    coords = ([0, 1], [5, 5], [7, 7])
    block = SparseBlock(coords, [1, 2], (2, 2**32, 2**32), absent="missing")
    part = CoupledDataset([block])[[1]].blocks["block0"]
    assert (part.shape[0], part.values.tolist()) == (1, [2])
    with pytest.raises(ValueError, match=r"dense 2 x 4,294,967,296.*GB"):
        block.to_dense()


def test_a_slice_may_hold_no_entry():
    data = CoupledDataset([SparseBlock(COORDS, [4, 5, 6], (3, 2), absent="zero")])
    assert_array_equal(data[[1]][[0, 0]].blocks["block0"].to_dense(), np.zeros((2, 2)))


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_scipy_arrays_mean_zero_and_sum_their_repeats(form):
    matrix = scipy.sparse.coo_array(([1, 2, 3], ([0, 0, 1], [1, 1, 0]))).asformat(form)
    stored = matrix.nnz
    block = CoupledDataset([matrix]).blocks["block0"]
    assert_array_equal(block.to_dense(), [[0, 3], [3, 0]])
    assert matrix.nnz == stored
