"""What `blockcur pca` writes and prints."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from blockcur_dask.api.components import PCA
from blockcur_dask.components.labelling import labels_or_numbers
from blockcur_dask.display.pca_card import pca_text
from blockcur_dask.display.printing import Summary
from blockcur_dask.errors import InputError, StorageError, ignoring, require
from blockcur_dask.maths.arrays import spans
from blockcur_dask.matrix.labels import label_text
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records.commit import check_destination, writing
from blockcur_dask.storage.records.guard import protect_source
from blockcur_dask.storage.records.label_store import safe_names
from blockcur_dask.storage.records.parts import top_folders
from blockcur_dask.storage.records.single_file import check_file, output_path, writing_file

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NETCDF_NAME = re.compile(r"\w[^/\x00-\x1f\x7f]{0,99}(?<! )")
_ZARR_NAME = re.compile(r"(?!\.|__|zarr\.json$)[^/\\\x00-\x1f]{1,100}")


@dataclass(frozen=True)
class Outputs:
    """The paths that `--out` and `--scores` name, and whether they may be replaced."""

    out: Path | None
    scores: Path | None
    overwrite: bool

    @classmethod
    def checked(cls, out: str | None, scores: str | None, overwrite: bool) -> "Outputs":
        """Refuse, before any work is done, an output that cannot be written."""
        out_path = _path("--out", out, ".nc", ".zarr")
        scores_path = _path("--scores", scores, ".csv")
        if out_path is not None and _is_netcdf(out_path):
            require("netCDF4", "netcdf", "Writing NetCDF")
            check_file(out_path, overwrite)
        elif out_path is not None:
            check_destination(Place(out_path), overwrite)
        if scores_path is not None:
            check_file(scores_path, overwrite)
        return cls(out_path, scores_path, overwrite)

    def protect(self, source: Origins) -> None:
        """Refuse, before the matrix is read, an output that could destroy it."""
        if self.out is not None:
            protect_source(Place(self.out), source, "components")
        if self.scores is not None:
            protect_source(Place(self.scores), source, "scores")

    def write(self, found: PCA, source: Origins) -> None:
        if self.out is not None and _is_netcdf(self.out):
            with writing_file(self.out, self.overwrite, source, "components") as path:
                _write_netcdf(found, path, self.out)
        elif self.out is not None:
            place = Place(self.out)
            with place.guarded("write"):
                files = _zarr_files(found)
            with writing(place, self.overwrite, top_folders(files), source, "components") as store:
                store.finish(files, [])
        if self.scores is not None:
            with writing_file(self.scores, self.overwrite, source, "scores") as path:
                _write_scores(found, path)


def _path(flag: str, given: str | None, *endings: str) -> Path | None:
    if given is None:
        return None
    path = output_path(given)
    if path.suffix.lower() not in endings:
        raise InputError(f"{flag} is {path}; give a local path ending in {' or '.join(endings)}.")
    return path


def _is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"


def _with_legal_names(dataset: xr.Dataset, legal: re.Pattern[str]) -> xr.Dataset:
    """Rename what a format cannot hold. A renamed coordinate keeps its name as `long_name`."""
    names = [str(name) for name in (*dataset.dims, *dataset.variables)]
    kept = {name for name in names if legal.fullmatch(name)}
    renamed = safe_names((name for name in names if name not in kept), kept)
    dataset = dataset.rename(renamed)
    for old, new in renamed.items():
        if new in dataset.coords:
            dataset[new].attrs.setdefault("long_name", old)
    return dataset


def _write_netcdf(found: PCA, path: Path, shown: Path) -> None:
    dataset = _with_legal_names(found.to_xarray(), _NETCDF_NAME)
    try:
        dataset.to_netcdf(path, engine="netcdf4", auto_complex=True)
    except RuntimeError as error:  # The NetCDF library does not pass on the system's reason.
        raise StorageError(
            f"Could not write {shown} ({error}). The disk may be full: free some space, and run "
            "again."
        ) from error


def _zarr_files(found: PCA) -> dict[str, bytes]:
    dataset = _with_legal_names(found.to_xarray(), _ZARR_NAME)
    buffers: dict[str, Any] = {}
    with ignoring(Warning, message="The data type .* does not have a Zarr V3"):
        dataset.to_zarr(MemoryStore(buffers), consolidated=False, zarr_format=3)
    return {key: buffer.to_bytes() for key, buffer in buffers.items()}


def _write_scores(found: PCA, path: Path) -> None:
    """A line for each row: its labels, and then its scores, which are blank if it is masked."""
    model = found._model
    labels = labels_or_numbers(model)
    scores = model.scores
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        names = [_as_text(name) for name in labels.at(0, np.arange(1))]
        writer.writerow([*names, *(f"PC{i + 1}" for i in range(scores.shape[1]))])
        for span in spans(len(scores), 1 << 14):
            at = labels.at(0, np.arange(span.start, span.stop))
            columns = [list(map(_as_text, each)) for each in at.values()]
            numbers = np.where(np.isnan(scores[span]), "", scores[span].astype(str))
            writer.writerows(zip(*columns, *numbers.T.tolist(), strict=True))


def _as_text(label: Any) -> str:
    """A label in full. One that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(label, int | float | np.number):
        return str(label)
    words = label.decode(errors="replace") if isinstance(label, bytes) else label
    words = words if isinstance(words, str) else label_text(words)
    return f"'{words}" if words.lstrip(" ").startswith(_FORMULA_STARTS) else words


def summary(found: PCA, out: str | None, scores: str | None) -> Summary:
    written = [(name, path) for name, path in (("saved to", out), ("scores in", scores)) if path]
    arrays = ("singular_values", "explained_variance", "explained_variance_ratio", "settled")
    record = {name: getattr(found, name).tolist() for name in arrays}
    record |= {"shape": found._model.shape, "out": out, "scores": scores}
    return pca_text(found._model, written), {**record, "report": found.report.to_dict()}
