"""The numbers in a DataFrame."""

from typing import Any

import numpy as np
import pandas as pd

from blockcur_dask.errors import InputTypeError


def frame_values(frame: pd.DataFrame) -> Any:
    kinds = list(frame.dtypes)
    wrong = [name for name, kind in zip(frame, kinds, strict=True) if kind.kind not in "biufc"]
    if wrong:
        more = f" and {len(wrong) - 5} more" if len(wrong) > 5 else ""
        raise InputTypeError(
            f"The DataFrame's columns {wrong[:5]}{more} are not numeric. Drop them, make them row "
            "labels with set_index, or, if they hold numbers, call astype(float)."
        )
    if kinds and all(isinstance(k, pd.SparseDtype) and k.fill_value == 0 for k in kinds):
        return frame.sparse.to_coo()
    plain = {getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind)) for kind in kinds}
    dtype = np.result_type(*plain) if plain else np.dtype(float)
    if not all(isinstance(kind, np.dtype) for kind in kinds) and frame.isna().any(axis=None):
        return frame.to_numpy(np.result_type(dtype, np.float32), na_value=np.nan)
    return frame.to_numpy(dtype)
