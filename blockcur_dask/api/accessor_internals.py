"""`DataArray.blockcur` and `Dataset.blockcur`, registered by a hook on the import of xarray.

Importing this package must give every xarray object the accessor, whichever is imported first. But
the command imports the package too, and xarray would make `blockcur --help` ten times as slow.
xarray has no entry point for accessors, so wrapt's hook waits for it in `sys.meta_path`.
"""

from typing import Any

from wrapt import register_post_import_hook

import blockcur_dask


class Accessor:
    """The package's functions, with this array or Dataset as their first argument."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def decompose(self, **arguments: Any) -> "blockcur_dask.CUR":
        return blockcur_dask.decompose(self._data, **arguments)

    def design(self, **arguments: Any) -> "blockcur_dask.Design":
        return blockcur_dask.design(self._data, **arguments)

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
    """Now if xarray is imported, and else when it is."""
    register_post_import_hook(_register, "xarray")
