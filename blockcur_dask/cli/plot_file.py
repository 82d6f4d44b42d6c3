"""`blockcur plot`: one figure of a saved result, written to a file without any display."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from blockcur_dask.api.cur import CUR
from blockcur_dask.api.functions import load
from blockcur_dask.display.plots import FIGURE_SIZE, WIDE_FIGURE_SIZE
from blockcur_dask.errors import InputError, require
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.single_file import check_file, output_path, writing_file


def write_plot(
    result: str,
    kind: str,
    out: str,
    overwrite: bool,
    row: Any,
    source: Sequence[str],
    arguments: Mapping[str, Any],
) -> None:
    require("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    from blockcur_dask.display.row_figures import three_axes

    size = WIDE_FIGURE_SIZE if kind == "scores" else FIGURE_SIZE
    figure = Figure(size, layout="constrained")
    ending = Path(out).suffix[1:].lower()
    if ending not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--out is {out}; end it with an image format: .png, .svg or .pdf.")
    path = output_path(out)
    check_file(path, overwrite)
    cur = load(result, storage_options=arguments.get("storage_options"))
    if not isinstance(cur, CUR):
        raise InputError(
            f"{Place.of(result)} holds principal components, and this command draws what "
            "`blockcur decompose --out` saved. In Python, bc.load(path).plot draws them."
        )
    matrix = source[0] if len(source) == 1 else list(source) or None
    if kind == "row":
        cur.plot.row(ax=figure.subplots(), i=row, A=matrix, **arguments)
    elif kind == "compare":
        cur.plot.compare(axes=three_axes(figure, cur._result), i=row, A=matrix, **arguments)
    else:
        getattr(cur.plot, kind.replace("-", "_"))(ax=figure.subplots())
    decomposed = cur._result.origins.still_there()
    origins = Origins.at(*map(Place.of, [result, *source])) | decomposed
    with writing_file(path, overwrite, origins, "picture") as unfinished:
        figure.savefig(unfinished, format=ending, dpi=150)
