"""`blockcur plot`: one figure of a saved result, written to a file without any display."""

import io
from pathlib import Path
from typing import Any

from blockcur_dask.api.functions import load
from blockcur_dask.display.plots import FIGURE_SIZE, WIDE_FIGURE_SIZE
from blockcur_dask.errors import ExistsError, InputError, require


def write_plot(
    result: str, kind: str, out: str, overwrite: bool, storage_options: Any, **of_row: Any
) -> None:
    require("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    from blockcur_dask.display.row_figures import three_axes

    size = WIDE_FIGURE_SIZE if kind == "scores" else FIGURE_SIZE
    figure, path = Figure(size, layout="constrained"), Path(out).expanduser()
    ending = path.suffix[1:].lower()
    if ending not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--out is {out}; end it with an image format: .png, .svg or .pdf.")
    if path.exists() and not overwrite:
        raise ExistsError(f"{out} exists. Pass --overwrite to replace it.")
    cur = load(result, storage_options=storage_options)
    if kind == "row":
        cur.plot.row(ax=figure.subplots(), storage_options=storage_options, **of_row)
    elif kind == "compare":
        axes = three_axes(figure, cur._result)
        cur.plot.compare(axes=axes, storage_options=storage_options, **of_row)
    else:
        getattr(cur.plot, kind.replace("-", "_"))(ax=figure.subplots())
    # Drawn in full first, so that a failure leaves no partial file.
    figure.savefig(image := io.BytesIO(), format=ending, dpi=150)
    path.write_bytes(image.getvalue())
