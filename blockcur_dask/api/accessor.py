"""`DataArray.blockcur` and `Dataset.blockcur`."""

import importlib.util
import sys
from typing import Any

import blockcur_dask


class Accessor:
    """The package's functions, with this array or Dataset as their first argument."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def decompose(self, **arguments: Any) -> "blockcur_dask.CUR":
        return blockcur_dask.decompose(self._data, **arguments)

    def plan(self, **arguments: Any) -> "blockcur_dask.Plan":
        return blockcur_dask.plan(self._data, **arguments)

    def ingest(self, store: Any, **arguments: Any) -> Any:
        return blockcur_dask.ingest(self._data, store, **arguments)


def _register(xarray: Any) -> None:
    if not hasattr(xarray.DataArray, "blockcur"):
        xarray.register_dataarray_accessor("blockcur")(Accessor)
        xarray.register_dataset_accessor("blockcur")(Accessor)


def _hook() -> None:
    from wrapt import register_post_import_hook

    register_post_import_hook(_register, "xarray")


class _FirstSearch:
    """Sets the hook once xarray is looked for: importing wrapt is a third of `blockcur --help`."""

    done = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "xarray" or self.done:
            return None
        self.done = True
        _hook()
        return importlib.util.find_spec(name)


def register_with_xarray() -> None:
    """Now if xarray is imported, else when it is."""
    if "xarray" in sys.modules:
        _hook()
    else:
        sys.meta_path.insert(0, _FirstSearch())
