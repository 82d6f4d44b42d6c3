"""Draw the README's picture: a design's places on a map, and its error as they are added.

    python examples/overview_picture.py overview.png

It needs the `demo` and `plot` extras.
"""

import sys
from pathlib import Path

import iris_sample_data
from matplotlib.figure import Figure

import blockcur_dask as bc


def main(out: Path) -> None:
    air = bc.open(Path(iris_sample_data.path, "A1B_north_america.nc")).load()
    sensors = bc.design(air.drop_sel(time=air.time[3::4]), n_blocks=12, seed=0)
    figure = Figure((13, 4.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(5, 3))
    sensors.plot.blocks(ax=left.subplots())
    sensors.plot.error(ax=right.subplots())
    figure.savefig(out, dpi=100)
    print(f"Wrote {out}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "overview.png"))
