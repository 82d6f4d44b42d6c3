"""What the objects in `fixtures/pickles-*.zip` were fitted to. It must never change."""

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

_rows = np.arange(24.0)[:, None]
_columns = np.arange(16.0)
_A = 2 + np.sin(_rows) * np.cos(_columns) + np.cos(_rows * _columns / 7) / 3
_field = _A.reshape(24, 4, 4).copy()
_field[:, 1, 2] = np.nan
_coords = {"time": pd.date_range("2000", periods=24), "lat": [0.0, 20, 40, 60], "lon": range(4)}

INPUTS = {
    "array": _A,
    "table": pd.DataFrame(_A).add_prefix("f"),
    "sparse": scipy.sparse.csr_array(np.where(_A > 2, _A, 0)),
    "smooth": np.sin(np.arange(200) * (0.02 + _rows[:6] / 30) + _rows[:6] ** 2),
    "field": xr.DataArray(_field, _coords, name="t"),
    "gaps": np.where((_rows + 3 * _columns) % 23 == 0, np.nan, _A),
    "grid": xr.DataArray(_A.reshape(24, 4, 4), _coords, name="t"),
}
