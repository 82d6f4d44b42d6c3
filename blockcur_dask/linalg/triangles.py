"""Tall-skinny QR as a task graph."""

import numpy as np

from blockcur_dask.execution.graph import Node, reduced, task, values
from blockcur_dask.maths.arrays import Values, scaled
from blockcur_dask.maths.spectrum import (
    merge_triangles,
    triangle_by_qr,
)


def triangle_node(panels: list[Node], unit: float) -> Node:
    """Tall-skinny QR of the panels set side by side."""
    if len(panels) == 1:
        return task("triangle", triangle_by_qr, values(panels[0]), unit)
    leaves = [task("triangle", _no_wider_than_tall, values(panel), unit) for panel in panels]
    return reduced("merge-triangles", merge_triangles, leaves)


def _no_wider_than_tall(panel: Values, unit: float) -> np.ndarray:
    return triangle_by_qr(panel, unit) if panel.shape[1] > panel.shape[0] else scaled(panel, unit)
