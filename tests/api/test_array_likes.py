"""Gaps and exact values survive when objects in memory become arrays."""

import numpy as np
import pandas as pd
import pytest

from jaxmatch.api.array_likes import as_sliceable

pytestmark = [pytest.mark.smoke, pytest.mark.filterwarnings("error::UserWarning")]


def test_a_dataframe_of_nullable_columns_has_gaps():
    frame = pd.DataFrame({"a": [1, None], "b": [3, 4]}, dtype="Int64")
    np.testing.assert_array_equal(as_sliceable(frame), [[1, 3], [np.nan, 4]])


@pytest.mark.parametrize(
    "symbols",
    [np.int64([1, 2, 3]) + 2**60, np.int64([1, 2, 3]) - 2**60, np.uint64([0, 7, 2**64 - 1])],
)
def test_masked_integers_that_floats_would_round_stay_exact(symbols):
    first, hidden, last = symbols.tolist()
    found = as_sliceable(np.ma.masked_array(symbols, [False, True, False]))[:].tolist()
    assert found[::2] == [first, last]
    assert found[1] not in (first, hidden, last)
