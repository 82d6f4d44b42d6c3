"""Draw the README's picture: what a run read, and one year rebuilt from it.

    python examples/overview_picture.py docs/images/overview.png

The data are 240 years of air temperature from a UK Met Office model (Open Government Licence),
installed by the `demo` extra. The picture needs the `plot` extra.
"""

import sys
import tempfile
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import blockcur_dask as bc


def draw(cur: bc.CUR, air: xr.DataArray) -> Figure:
    figure = Figure((10, 3.1), layout="constrained")
    read, left, right = figure.subplots(1, 3, width_ratios=(1.45, 1, 1))
    cur.plot.chunks(ax=read)
    read.set(xlabel=f"{cur.shape[1]:,} grid points, a block for each latitude", xticks=[])
    read.set_ylabel("year")
    read.get_legend().get_texts()[1].set_text(f"{len(cur.rows)} rows in R")

    # A year that is not in R, so that only the chosen latitudes are known of it.
    i = np.setdiff1d(np.arange(165, len(air)), cur.rows)[0]
    rebuilt = cur.reconstruct().compute()
    error = np.sqrt(((rebuilt - air) ** 2).mean()).item()
    panels = {
        left: (f"The year {air.time.values[i].year}, not in R\nOutlined: its blocks in C", air[i]),
        right: (
            f"Rebuilt from those {len(cur.blocks)} blocks\nRMS error, all years: {error:.2f} K",
            rebuilt[i],
        ),
    }
    for ax, (title, field) in panels.items():
        mesh = ax.pcolormesh(
            air.longitude, air.latitude, field, cmap="RdYlBu_r", vmin=262, vmax=304
        )
        ax.set_title(title, loc="left", fontsize="medium")
        ax.set_xlabel("longitude")
    for latitude in air.latitude[cur.blocks].values:
        left.axhspan(latitude - 0.625, latitude + 0.625, fill=False, linewidth=0.7)
    left.set_ylabel("latitude")
    right.set_yticks([])
    figure.colorbar(mesh, ax=right, label="air temperature (K)")
    return figure


def main(out: Path) -> None:
    source = Path(iris_sample_data.path, "A1B_north_america.nc")
    air = xr.load_dataset(source).air_temperature
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch, "air.zarr")
        bc.ingest(air, store, block_size=air.sizes["longitude"])
        cur = bc.decompose(store, n_rows=16, n_blocks=3, seed=0)
        draw(cur, air).savefig(out, dpi=110)
    if out.suffix == ".png":  # A palette makes the file much smaller.
        Image.open(out).convert("RGB").quantize(255).save(out, optimize=True)
    print(f"Wrote {out}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "overview.png"))
