import threading
import warnings

import numpy as np
import pandas as pd
import pytest

import blockcur_dask as bc
from blockcur_dask.errors import ignoring, warn
from tests.support import low_rank


def test_overlapping_threads_leave_the_filters_as_they_were():
    before, entered, left = list(warnings.filters), threading.Event(), threading.Event()

    def other():
        with ignoring(FutureWarning):
            entered.set()
            left.wait(30)

    with ignoring(FutureWarning):
        (thread := threading.Thread(target=other)).start()
        assert entered.wait(30)
        with pytest.raises(bc.BlockCURWarning):
            warn("Ours are never ignored.")
    assert warnings.filters[0][:1] == ("ignore",)
    left.set()
    thread.join()
    assert warnings.filters == before


def test_labels_cannot_steer_the_terminal_from_an_error_or_a_warning():
    frame = pd.DataFrame(low_rank(40, 30), columns=[f"\x1b[31m{i}" for i in range(30)])
    frame.iloc[:, 3] = np.inf
    with pytest.raises(ValueError, match=r"\\x1b\[31m3"):
        bc.decompose(frame, rank=2)
    with pytest.warns(bc.BlockCURWarning, match=r"^\\x1b$"):
        warn("\x1b")
