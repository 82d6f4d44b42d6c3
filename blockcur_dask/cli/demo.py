"""`blockcur demo`: the main job on real data that installs from PyPI."""

import tempfile
from pathlib import Path

from blockcur_dask.api.functions import decompose
from blockcur_dask.api.preparing import ingest
from blockcur_dask.cli.summaries import of_result
from blockcur_dask.display.printing import Summary
from blockcur_dask.errors import require

_ABOUT = (
    "Air temperature over North America, 1860 to 2099, from a UK Met Office model\n"
    "(Open Government Licence). Each row is a year and each block a region.\n"
    "Each place's mean is taken out, so errors are relative to the anomalies.\n"
    "So small a matrix is read in large part; the share falls as matrices grow.\n\n"
)


def run_demo(out: str | None, overwrite: bool) -> Summary:
    data = Path(require("iris_sample_data", "demo", "The demo").path, "A1B_north_america.nc")
    with tempfile.TemporaryDirectory(prefix="blockcur-") as scratch:
        store = Path(out or scratch, "air.zarr")
        saved = Path(out or scratch, "air-cur.zarr")
        ingest(data, store, block_size={"latitude": 6, "longitude": 12}, overwrite=overwrite)
        cur = decompose(store, n_rows=16, n_blocks=4, center=True, seed=0)
        cur.save(saved, overwrite=overwrite)
        text, facts = of_result(cur, cur.error(store), out and str(saved))
    return _ABOUT + text, facts
