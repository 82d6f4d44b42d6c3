"""The files that commands write, checked against their source before any work is done."""

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from zarr.storage import MemoryStore

from blockcur_dask.api.components import PCA
from blockcur_dask.api.cur import CUR
from blockcur_dask.api.designs import Design
from blockcur_dask.api.functions import load
from blockcur_dask.cli.flags import CUR_PLOTS, DESIGN_PLOTS, blocks_named
from blockcur_dask.components.model import along, component_dim
from blockcur_dask.display.plots import FIGURE_SIZE, WIDE_FIGURE_SIZE
from blockcur_dask.errors import InputError, StorageError, require
from blockcur_dask.execution.writing import Destination
from blockcur_dask.maths.arrays import spans
from blockcur_dask.matrix.labels import Labels, coordinate_word, label_text, storable
from blockcur_dask.matrix.matching import naming_coordinate
from blockcur_dask.readers.new_data import all_dimensions, find_new, open_new
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.sizes import per_tile
from blockcur_dask.storage.commit import check_file, output_path, writing, writing_file
from blockcur_dask.storage.guard import check_destination, protect_source
from blockcur_dask.storage.label_store import safe_names
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import Kind, LargeArray, top_folders
from blockcur_dask.storage.stored_array import without_remarks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A command's SOURCE, opened ahead of the work so that its outputs can be checked against it.


def open_source(
    names: Sequence[str],
    arguments: Mapping[str, Any],
    reference: Labels | None = None,
    settings: Mapping[str, Any] | None = None,
) -> tuple[SourceArray, Origins]:
    """The array that `names` mean, which the library takes as a source, and where it lies.

    All of a folder that was named counts as the source, even if one array in it is read.
    """
    found = find_new(
        names[0] if len(names) == 1 else list(names),
        reference,
        arguments.get("variable"),
        arguments.get("storage_options"),
        arguments.get("read_options"),
        settings,
    )
    places = [Place.of(name) for name in names]
    folders = [place for place in places if place.folder is not None and place.folder.is_dir()]
    return found, found.all_origins() | Origins.at(*folders)


def with_blocks(arguments: Mapping[str, Any], found: SourceArray) -> dict[str, Any]:
    """The arguments, with the words of --blocks and --exclude-blocks read for this source."""
    side = all_dimensions(found)
    is_numeric = dict.fromkeys(side.sizes, True)
    is_numeric |= {str(name): each.dtype.kind in "iuf" for name, each in side.coords.coords.items()}
    lists = [name for name in ("blocks", "exclude_blocks") if name in arguments]
    return {**arguments, **{name: blocks_named(arguments[name], is_numeric) for name in lists}}


def origins_of(path: str, saved: CUR | Design | PCA) -> Origins:
    """Where a saved result lies, and the matrix that it was made from."""
    made_from = (saved._model if isinstance(saved, PCA) else saved._result).origins
    return Origins.at(Place.of(path)) | made_from.still_there()


def local_path(flag: str, given: str, *endings: str) -> Path:
    try:
        path = output_path(given)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    if path.suffix.lower() not in endings:
        raise InputError(f"{flag} is {path}; give a local path ending in {' or '.join(endings)}.")
    return path


# Rows with their labels, as CSV, NetCDF or Zarr: scores, completed rows and a design's table.


_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_KIND: Kind = "scores"
_UNNAMED = "values"
_LEGAL_NAME = re.compile(r"(?!__|zarr\.json$)\w[^/\\\x00-\x1f\x7f]{0,99}(?<! )")
"""One that both NetCDF and Zarr can hold."""
_KEPT_ATTRS = ("units", "long_name", "standard_name")
"""Others, such as a valid range, may not hold of completed values."""
CSV_ENTRIES = 1 << 18
"""So many are text at a time."""


@dataclass(frozen=True)
class Rows:
    """Arrays, which may be lazy, that have the same dimensions."""

    arrays: xr.Dataset
    dims: tuple[str, ...]
    """Those of the rows."""
    header: Sequence[str] | None = None
    """For CSV, in place of the columns' labels."""

    @property
    def count(self) -> int:
        return math.prod(self.arrays.sizes[dim] for dim in self.dims)

    @property
    def band_height(self) -> int:
        """How many steps of the first dimension fill a tile."""
        size = self.arrays.sizes[self.dims[0]]
        return min(size, per_tile(sum(each.size for each in self.arrays.values()) // size))

    def bands(self) -> Iterator[tuple[slice, xr.Dataset]]:
        """The arrays in memory, without coordinates, a run of the first dimension at a time."""
        bare = self.arrays.drop_vars(list(self.arrays.coords))
        for span in spans(bare.sizes[self.dims[0]], self.band_height):
            yield span, bare.isel({self.dims[0]: span}).compute()


def score_rows(scores: np.ndarray, labels: Labels) -> Rows:
    array = along(labels, 0, scores, "scores", component_dim(labels))
    header = [f"PC{i + 1}" for i in range(scores.shape[1])]
    return Rows(array.to_dataset(), labels.row_dims, header)


def completed_rows(
    saved: CUR | Design, found: SourceArray, level: float | None, reading: Mapping[str, Any]
) -> Rows:
    """The whole rows, lazily; and with a `level`, each variable's NAME_low and NAME_high."""
    reference = saved._result.labels_or_bare
    answers = {"": saved.complete(found, **reading)}
    if level is not None:
        assert isinstance(saved, Design)
        answers["low"], answers["high"] = saved.interval(found, level, **reading)
    arrays = {}
    for end, answer in answers.items():
        if not isinstance(answer, xr.DataArray | xr.Dataset):  # The matrix had no labels.
            rows = open_new(found, reference, 1, reading.get("sample_dims")).rows()
            answer = reference.with_rows(answer, rows)
        for name, array in (
            answer.items() if isinstance(answer, xr.Dataset) else [(answer.name, answer)]
        ):
            words = [] if name is None else [str(name)]
            arrays["_".join([*words, end] if end else words) or _UNNAMED] = array
    first = next(iter(arrays.values()))
    names = safe_names(arrays, [*map(str, first.coords), *map(str, first.dims)])
    dataset = xr.Dataset({names[name]: array for name, array in arrays.items()})
    if dims := tuple(str(dim) for dim in first.dims if dim not in reference.column_dims):
        return Rows(dataset, dims)
    dim = reference.row_dims[0]
    return Rows(dataset.expand_dims(dim), (dim,))


@dataclass(frozen=True)
class Output:
    """Where rows go, in the format that the name ends with. It lands whole or not at all."""

    place: Place
    ending: str
    overwrite: bool

    @classmethod
    def checked(
        cls,
        flag: str,
        given: str,
        overwrite: bool,
        storage_options: Any = None,
        endings: Sequence[str] = (".csv", ".nc", ".zarr"),
    ) -> "Output":
        """Refuse, before any work is done, an output that cannot be written."""
        if ".zarr" in endings and given.rstrip("/").lower().endswith(".zarr"):
            place = check_destination(Place.of(given, storage_options), overwrite)
            return cls(place, ".zarr", overwrite)
        path = local_path(flag, given, *endings)
        check_file(path, overwrite)
        if path.suffix.lower() == ".nc":
            require("netCDF4", "netcdf", "Writing NetCDF")
        return cls(Place(path), path.suffix.lower(), overwrite)

    def protect(self, source: Origins) -> None:
        """Refuse, before the matrix is read, an output that could destroy it."""
        protect_source(self.place, source, _KIND)

    def write(self, rows: Rows, source: Origins) -> None:
        if self.ending == ".zarr":
            self._write_zarr(_storable(rows), source)
            return
        assert self.place.folder is not None
        with writing_file(self.place.folder, self.overwrite, source, _KIND) as path:
            if self.ending == ".csv":
                _write_csv(rows, path)
            else:
                self._write_netcdf(_storable(rows), path)

    def write_table(self, table: pd.DataFrame, source: Origins) -> None:
        assert self.place.folder is not None
        table = table.assign(name=[_as_text(name) for name in table["name"]])
        with writing_file(self.place.folder, self.overwrite, source, _KIND) as path:
            table.rename(columns=_as_text).to_csv(path, compression=None)

    def _write_netcdf(self, rows: Rows, path: Path) -> None:
        """xarray writes the coordinates, and the arrays follow a band at a time.

        No band is written while one is computed: a source may be NetCDF too, and that library must
        not be used by two threads at once.
        """
        netCDF4 = require("netCDF4", "netcdf", "Writing NetCDF")
        arrays = rows.arrays
        auxiliary = [str(name) for name in arrays.coords if name not in arrays.dims]
        try:
            arrays.coords.to_dataset().to_netcdf(path, engine="netcdf4")
            with netCDF4.Dataset(path, "a", auto_complex=True) as file:
                for dim in arrays.sizes.keys() - file.dimensions.keys():
                    file.createDimension(dim, arrays.sizes[dim])
                for name, array in arrays.items():
                    fill = np.nan if array.dtype.kind == "f" else None
                    variable = file.createVariable(name, array.dtype, array.dims, fill_value=fill)
                    variable.setncatts(array.attrs)
                    if auxiliary:
                        variable.coordinates = " ".join(auxiliary)
                for span, band in rows.bands():
                    for name, array in band.items():
                        at = [span if dim == rows.dims[0] else slice(None) for dim in array.dims]
                        file[name][tuple(at)] = array.values
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            raise StorageError(
                f"Could not write {self.place} ({error}). The disk may be full: free some space, "
                "and run again."
            ) from error

    def _write_zarr(self, rows: Rows, source: Origins) -> None:
        """xarray encodes each band in memory, and its chunks then pass the write guard."""
        arrays = rows.arrays.assign_coords(rows.arrays.coords.to_dataset().compute().coords)
        dim = rows.dims[0]
        chunks = {**arrays.sizes, dim: rows.band_height}
        for name, array in rows.arrays.items():
            arrays[name] = array.variable.chunk({each: chunks[each] for each in array.dims})
        buffers: dict[str, Any] = {}
        options: dict[str, Any] = {"zarr_format": 3, "write_empty_chunks": True}
        with without_remarks():
            arrays.to_zarr(MemoryStore(buffers), compute=False, consolidated=True, **options)
        files = {key: buffer.to_bytes() for key, buffer in buffers.items()}
        with writing(self.place, self.overwrite, top_folders(files), source, _KIND) as store:
            for span, band in rows.bands():
                grown = dict(buffers)
                with without_remarks():
                    band.to_zarr(MemoryStore(grown), region={dim: span}, **options)
                Destination(store).put(
                    {k: v.to_bytes() for k, v in grown.items() if k not in files}
                )
            written = [
                LargeArray(str(k), a.shape, a.data.chunksize, a.dtype) for k, a in arrays.items()
            ]
            store.finish(files, written)


def _storable(rows: Rows) -> Rows:
    """With names, coordinates and attributes that both NetCDF and Zarr take."""
    arrays = storable(rows.arrays).drop_encoding()
    for array in arrays.values():
        array.attrs = {key: str(array.attrs[key]) for key in _KEPT_ATTRS if key in array.attrs}
        if " since " in array.attrs.get("units", ""):
            del array.attrs["units"]  # xarray would read the numbers back as dates.
    present = {*map(str, arrays.variables), *map(str, arrays.dims)}
    illegal = sorted(name for name in present if not _LEGAL_NAME.fullmatch(name))
    names = safe_names(illegal, present)
    return Rows(arrays.rename(names), tuple(names.get(dim, dim) for dim in rows.dims))


def _write_csv(rows: Rows, path: Path) -> None:
    """A line for each row: its labels, and then its numbers, which are blank where masked."""
    arrays = rows.arrays
    first = next(iter(arrays.values()))
    order = (*rows.dims, *(str(dim) for dim in first.dims if dim not in rows.dims))
    labels = Labels(
        {dim: arrays.sizes[dim] for dim in order}, rows.dims, arrays.coords.to_dataset()
    )
    header = rows.header or _column_names(labels, [str(name) for name in arrays])
    done = 0
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, [*labels.at(0, np.arange(1)), *header]))
        for _, band in rows.bands():
            parts = [
                a.transpose(*order).values.reshape(-1, labels.size_of(1)) for a in band.values()
            ]
            numbers = np.hstack(parts)
            for span in spans(len(numbers), max(1, CSV_ENTRIES // numbers.shape[1])):
                at = labels.at(0, done + np.arange(span.start, span.stop))
                names = zip(*(map(_as_text, each) for each in at.values()), strict=True)
                texts = np.where(np.isnan(numbers[span]), "", numbers[span].astype(str)).tolist()
                writer.writerows([*name, *line] for name, line in zip(names, texts, strict=True))
            done += len(numbers)


def _column_names(labels: Labels, variables: list[str]) -> list[Any]:
    """Each column's label, or its coordinates in words; with its variable, if there are several."""
    at = labels.at(1, np.arange(labels.size_of(1)))
    dims = [naming_coordinate(labels.coords, dim) for dim in labels.column_dims]
    names = [name for name in dims if name in at] or list(at)
    cells = list(at[names[0]])
    if len(names) > 1:
        words = [[f"{coordinate_word(name, 1)} {_in_full(v)}" for v in at[name]] for name in names]
        cells = [", ".join(each) for each in zip(*words, strict=True)]
    if len(variables) == 1:
        return cells
    ends = ["" if name == _UNNAMED else f" {name}" for name in variables]
    return [_in_full(cell) + end for end in ends for cell in cells]


def _in_full(label: Any) -> str:
    return str(label) if isinstance(label, float | np.floating | str) else label_text(label)


def _as_text(label: Any) -> str:
    """A label in full. One that a spreadsheet would run as a formula gets an apostrophe."""
    words = _in_full(label)
    is_formula = words.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{words}" if is_formula and not isinstance(label, int | float | np.number) else words


# `blockcur plot`: one figure of a saved result, written to a file without any display.


def write_plot(
    result: str,
    kind: str | None,
    out: str,
    overwrite: bool,
    row: Any,
    source: Sequence[str],
    arguments: Mapping[str, Any],
) -> None:
    require("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    figure = Figure(FIGURE_SIZE, layout="constrained")
    ending = Path(out).suffix[1:].lower()
    if ending not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--out is {out}; end it with an image format: .png, .svg or .pdf.")
    path = output_path(out)
    check_file(path, overwrite)
    saved = load(result, storage_options=arguments.get("storage_options"))
    if isinstance(saved, PCA):
        raise InputError(
            f"{Place.of(result)} holds principal components, and this command draws designs and "
            "decompositions. In Python, bc.load(path).plot draws them."
        )
    matrix = source[0] if len(source) == 1 else list(source) or None
    if isinstance(saved, Design):
        _draw_design(figure, saved, kind, row, matrix, arguments)
    else:
        _draw_decomposition(figure, saved, kind, row, matrix, arguments)
    origins = origins_of(result, saved) | Origins.at(*map(Place.of, source))
    with writing_file(path, overwrite, origins, "picture") as unfinished:
        figure.savefig(unfinished, format=ending, dpi=150)


def _require_kind(kind: str, kinds: Sequence[str], what: str) -> None:
    if kind not in kinds:
        raise InputError(f"{what} has no plot {kind}. Give --kind one of: {', '.join(kinds)}.")


def _draw_design(
    figure: "Figure", design: Design, kind: str | None, row: Any, A: Any, reading: Mapping[str, Any]
) -> None:
    from blockcur_dask.display.design_figures import size

    kind = kind or ("blocks" if row is None else "compare")
    _require_kind(kind, DESIGN_PLOTS, "A design")
    figure.set_size_inches(size(design._result, kind))
    if kind != "compare":
        getattr(design.plot, kind)(ax=figure.subplots())
    elif A is None:
        raise InputError("A design does not hold its source. Name the row's file with --source.")
    else:
        design.plot.compare(row, A, ax=figure.subplots(), **reading)


def _draw_decomposition(
    figure: "Figure", cur: CUR, kind: str | None, row: Any, A: Any, reading: Mapping[str, Any]
) -> None:
    from blockcur_dask.display.figures import three_axes

    kind = kind or ("scores" if row is None else "row")
    _require_kind(kind, CUR_PLOTS, "A decomposition")
    if kind == "scores":
        figure.set_size_inches(WIDE_FIGURE_SIZE)
    if kind == "row":
        cur.plot.row(ax=figure.subplots(), i=row, A=A, **reading)
    elif kind == "compare":
        cur.plot.compare(axes=three_axes(figure, cur._result), i=row, A=A, **reading)
    else:
        getattr(cur.plot, kind.replace("-", "_"))(ax=figure.subplots())
