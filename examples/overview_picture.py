"""Draw the README's picture: one year's anomalies, the same from four regions, and the error.

    python examples/overview_picture.py overview.png

It needs the `demo` and `plot` extras.
"""

import sys
import tempfile
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import blockcur_dask as bc


def draw(cur: bc.CUR, air: xr.DataArray) -> Figure:
    mean = air.mean("time")
    anomaly = air - mean
    rebuilt = cur.reconstruct().compute() - mean
    # A fair example: of the years that are not in R, the one with the median error.
    errors = np.sqrt(((rebuilt - anomaly) ** 2).mean(("latitude", "longitude"))).values
    others = np.setdiff1d(np.arange(len(air)), cur.rows)
    i = others[np.argsort(errors[others])[len(others) // 2]]
    panels = {
        f"Temperature anomalies of {air.time.values[i].year}": anomaly[i],
        f"Rebuilt from the {len(cur.blocks)} outlined regions": rebuilt[i],
        f"The error, {errors[i]:.2f} K RMS": rebuilt[i] - anomaly[i],
    }
    figure = Figure((10, 2.9), layout="constrained")
    limit = float(abs(anomaly[i]).max())
    axes = figure.subplots(1, 3, sharey=True)
    for ax, (title, field) in zip(axes, panels.items(), strict=True):
        mesh = field.plot(ax=ax, cmap="RdBu_r", vmin=-limit, vmax=limit, add_colorbar=False)
        ax.set(xlabel="longitude", ylabel="")
        ax.set_title(title, fontsize="medium")
    chosen = np.isin(np.arange(mean.size), cur.columns).reshape(mean.shape)
    outline = np.pad(np.kron(chosen, np.ones((8, 8))), 1)  # Finer cells keep the corners square.
    extent = (*axes[1].get_xlim(), *axes[1].get_ylim())
    axes[1].contour(outline, [0.5], colors="black", linewidths=1.2, extent=extent)
    axes[0].set_ylabel("latitude")
    figure.colorbar(mesh, ax=axes, label="K", pad=0.01)
    return figure


def main(out: Path) -> None:
    source = Path(iris_sample_data.path, "A1B_north_america.nc")
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch, "air.zarr")
        bc.ingest(source, store, block_size={"latitude": 6, "longitude": 12})
        cur = bc.decompose(store, n_rows=16, n_blocks=4, center=True, seed=0)
        draw(cur, bc.open(store).load()).savefig(out, dpi=110)
    print(f"Wrote {out}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "overview.png"))
