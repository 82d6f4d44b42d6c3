"""What `blockcur pca` writes and prints. A file appears whole, or not at all."""

import contextlib
import csv
import glob
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from blockcur_dask.api.components import PCA
from blockcur_dask.components.labelling import labels_or_numbers
from blockcur_dask.display.pca_card import pca_text
from blockcur_dask.display.printing import Summary
from blockcur_dask.errors import ExistsError, InputError, ignoring, require
from blockcur_dask.maths.arrays import spans
from blockcur_dask.matrix.labels import label_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_outputs(
    sources: Sequence[str], out: str | None, scores: str | None, overwrite: bool
) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    patterns = [os.path.expanduser(source) for source in sources]
    read = [Path(path).resolve() for each in patterns for path in (each, *glob.glob(each))]
    for flag, given, endings in (("--out", out, (".nc", ".zarr")), ("--scores", scores, (".csv",))):
        if given is None:
            continue
        path = _path(given)
        if "://" in given or path.suffix.lower() not in endings:
            raise InputError(
                f"{flag} is {given}; give a local path ending in {' or '.join(endings)}."
            )
        if not path.parent.is_dir():
            raise InputError(f"{flag} is {given}, but the folder {path.parent} does not exist.")
        if any(path.is_relative_to(each) or each.is_relative_to(path) for each in read):
            raise InputError(
                f"{flag} is {given}, which is part of the source. Choose another path."
            )
        if path.is_dir() and not (path.suffix.lower() == ".zarr" and _is_our_store(path)):
            raise ExistsError(
                f"{given} is a folder that holds something other than principal components, and "
                "is never replaced. Choose another path."
            )
        if path.exists() and not overwrite:
            raise ExistsError(f"{given} exists. Pass --overwrite to replace it.")
        if path.suffix.lower() == ".nc":
            require("netCDF4", "netcdf", "Writing NetCDF")


def _path(given: str) -> Path:
    return Path(given).expanduser().resolve()


def _is_our_store(path: Path) -> bool:
    """Whether a folder is empty, or holds an earlier result's arrays and nothing else."""
    names = {each.name for each in path.iterdir()} - {"zarr.json"}
    try:
        with xr.open_zarr(path, consolidated=False, decode_cf=True) as earlier:
            ours = "explained_variance_ratio" in earlier and len(earlier.data_vars) == 8
            return ours and names <= set(earlier.variables)
    except (OSError, ValueError, KeyError):
        return not any(path.iterdir())


@contextlib.contextmanager
def _replacing(given: str) -> Iterator[Path]:
    """Yields a path to write to, which then takes the place of the one given."""
    path = _path(given)
    with tempfile.TemporaryDirectory(prefix=".blockcur-", dir=path.parent) as folder:
        yield (new := Path(folder, path.name))
        if path.is_dir() or (path.exists() and new.is_dir()):
            path.rename(Path(folder, "replaced"))
        new.replace(path)


def write_dataset(found: PCA, out: str) -> None:
    dataset = found.to_xarray()
    with _replacing(out) as path:
        if path.suffix.lower() == ".nc":
            dataset.to_netcdf(path, engine="netcdf4", auto_complex=True)
        else:
            with ignoring(Warning, message="The data type .* does not have a Zarr V3"):
                dataset.to_zarr(path, consolidated=False, zarr_format=3)


def write_scores(found: PCA, out: str) -> None:
    """A line for each row: its labels, and then its scores, which are blank if it is masked."""
    model = found._model
    labels, scores = labels_or_numbers(model), model.scores
    with _replacing(out) as path, path.open("w", newline="", encoding="utf-8") as file:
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
