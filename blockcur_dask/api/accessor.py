"""`DataArray.blockcur` and `Dataset.blockcur`."""

from typing import Any

from wrapt import register_post_import_hook

import blockcur_dask


class Accessor:
    """The package's functions, with this array or Dataset as their first argument."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def decompose(self, **arguments: Any) -> "blockcur_dask.CUR":
        return blockcur_dask.decompose(self._data, **arguments)

    def pca(self, n_components: int, **arguments: Any) -> "blockcur_dask.PCA":
        return blockcur_dask.pca(self._data, n_components, **arguments)

    def plan(self, **arguments: Any) -> "blockcur_dask.Plan":
        return blockcur_dask.plan(self._data, **arguments)

    def ingest(self, store: Any, **arguments: Any) -> Any:
        return blockcur_dask.ingest(self._data, store, **arguments)


def _register(xarray: Any) -> None:
    if not hasattr(xarray.DataArray, "blockcur"):
        xarray.register_dataarray_accessor("blockcur")(Accessor)
        xarray.register_dataset_accessor("blockcur")(Accessor)


def register_with_xarray() -> None:
    """Now if xarray is imported, else when it is: importing it here would slow `--help` tenfold."""
    register_post_import_hook(_register, "xarray")
