import ast
from pathlib import Path

import pytest

import blockcur_dask

LAYERS = ["maths", "storage", "execution", "pipeline", "faces"]
PACKAGE = Path(blockcur_dask.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    above = [f"blockcur_dask.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    above += {"maths": ["dask", "distributed", "zarr", "xarray"], "storage": ["distributed"]}.get(
        layer, []
    )
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    assert not [
        (f.name, name) for f in files for name in imports(f) if name.startswith(tuple(above))
    ]
