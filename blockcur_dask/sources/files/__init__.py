"""Readers for the files that people have. Each gives a `Loaded`."""

from blockcur_dask.sources.files.annotated import open_anndata_zarr
from blockcur_dask.sources.files.opening import open_files
from blockcur_dask.sources.files.variables import choose_variable, dataset_variable

__all__ = ["choose_variable", "dataset_variable", "open_anndata_zarr", "open_files"]
