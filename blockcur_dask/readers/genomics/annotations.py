"""An AnnData's `obs` and `var` tables, which are read only when one of their columns is named."""

import os
import sys
from functools import partial
from typing import Any

import pandas as pd

from blockcur_dask.errors import require
from blockcur_dask.readers.containers.hdf5_arrays import hdf5_file
from blockcur_dask.readers.files.failures import reading
from blockcur_dask.readers.genomics.anndata_objects import is_anndata_object
from blockcur_dask.readers.genomics.annotated import is_anndata, is_h5ad
from blockcur_dask.readers.source_array import Annotations
from blockcur_dask.readers.zarr_groups import open_group
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.stored_array import read_documents

_SIDES = ("obs", "var")


def annotation_reader(source: Any, storage_options: Any) -> Annotations | None:
    """Reads a source's `obs` or `var`, which are empty if a path leads to no AnnData."""
    if is_anndata_object(source) and hasattr(source, "obs"):
        return [source.obs, source.var].__getitem__
    if isinstance(source, str | os.PathLike):
        return partial(_stored_table, Place.of(source, storage_options))
    return None


def _stored_table(place: Place, axis: int) -> pd.DataFrame:
    name = _SIDES[axis]
    # Reading an AnnData has imported that library, so without it this is none.
    if "anndata" not in sys.modules:
        return pd.DataFrame()
    read_elem = require("anndata.io", "anndata", "Reading AnnData").read_elem
    with reading(str(place), "AnnData"):
        if place.folder is None or not place.folder.is_file():
            documents = read_documents(place)
            group: Any = open_group(place) if documents and is_anndata(place, documents) else {}
            return read_elem(group[name]) if name in group else pd.DataFrame()
        if not require("h5py", "anndata", "Reading AnnData").is_hdf5(place.folder):
            return pd.DataFrame()
        with hdf5_file(str(place.folder)) as file:
            return read_elem(file[name]) if is_h5ad(file) else pd.DataFrame()
