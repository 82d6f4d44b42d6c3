"""Whole rows from their readings, lazily, with a standard deviation for each entry.

`maths.prediction` derives the fit. Here it is in the matrix's own units and order.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from dask.array.utils import meta_from_array

from blockcur_dask.errors import InputError
from blockcur_dask.execution.graph import Tiled, blockwise, constant, task, unique_name
from blockcur_dask.maths.arrays import Values, adjoint, column_slabs, dense, energy, wide
from blockcur_dask.maths.gaps import code_cure, is_usual_code, number_text
from blockcur_dask.maths.prediction import Fit, compressed, interpolated
from blockcur_dask.maths.preprocessing import Transform
from blockcur_dask.matrix.axes import grouped, regular_edges
from blockcur_dask.matrix.blocked_matrix import limited
from blockcur_dask.sizes import per_tile, tile_side

COMPRESSION_LOSS = 0.005
"""Of the squared error: what a large basis may lose by being cut to a lower rank."""
STRANGE = 20
"""In deviations of past readings. A century of warming moves air temperatures by about 5, and
degrees Celsius taken for kelvin by 25 or more."""


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns readings (h, c) into coefficients (h, k) on a basis."""

    columns: np.ndarray
    """(c,): which of the matrix's columns are read."""
    offsets: np.ndarray
    """(c,): what is subtracted from each reading."""
    scales: np.ndarray
    """(c,): what it is then multiplied by."""
    loadings: np.ndarray
    """(c, q), with orthogonal columns."""
    mixing: np.ndarray
    """(q, k)."""
    is_exact: np.ndarray
    """(c,): True for a reading without noise, which comes back as it is."""
    blend: float

    @classmethod
    def of(
        cls,
        fit: Fit,
        columns: np.ndarray,
        offsets: np.ndarray,
        gains: np.ndarray,
        mixing: np.ndarray,
    ) -> "Encoder":
        """For a fit to (readings - `offsets`) * `gains`."""
        scales = gains / np.sqrt(fit.ridge.penalties)
        is_exact = fit.readings.noise == 0
        return cls(columns, offsets, scales, fit.ridge.loadings, mixing, is_exact, fit.blend)

    def in_order(self, order: np.ndarray) -> "Encoder":
        """For the same readings in another order."""
        of_readings = ("columns", "offsets", "scales", "loadings", "is_exact")
        return replace(self, **{name: getattr(self, name)[order] for name in of_readings})

    @cached_property
    def _precision(self) -> np.ndarray:
        return energy(self.loadings, 0) + 1

    def _covariance(self, failed: np.ndarray) -> np.ndarray:
        """(q, q): that of the latent coefficients, without the `failed` (c,) readings."""
        if 2 * failed.sum() < len(failed):
            lost = self.loadings[failed]
            return np.linalg.inv(np.diag(self._precision) - adjoint(lost) @ lost)
        kept = self.loadings[~failed]
        return np.linalg.inv(np.eye(kept.shape[1]) + adjoint(kept) @ kept)

    def _latent(self, readings: np.ndarray) -> np.ndarray:
        """(h, q), each row from those of its readings that are not NaN."""
        told = np.nan_to_num((readings - self.offsets) * self.scales) @ self.loadings
        latent = told / self._precision
        for rows, failed in _patterns(readings):
            latent[rows] = told[rows] @ self._covariance(failed)
        return latent

    def coefficients(self, readings: Values) -> np.ndarray:
        refuse_infinite(readings)
        return self._latent(dense(readings)) @ self.mixing

    def screened(self, readings: Values | da.Array, rows: int) -> Values | da.Array:
        """The readings, unless they are like none of the so many `rows` that were fitted."""
        deviations = np.sqrt(energy(self.loadings) / rows)
        limits = np.full(len(deviations), np.inf)
        # One that was constant in those rows has a deviation of rounding, which sets no limit.
        varies = (deviations > 1e-6 * deviations.max()) & (self.scales > 0)
        np.divide(STRANGE * deviations, self.scales, limits, where=varies)
        if not isinstance(readings, da.Array):
            return _familiar(readings, self.offsets, limits)
        readings = readings.rechunk({1: -1})
        name = unique_name("screen")
        meta = meta_from_array(readings)
        return readings.map_blocks(_familiar, self.offsets, limits, name=name, meta=meta)

    def blended(self, readings: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """The blend's share of what these `whole` rows miss at the readings, interpolated."""
        order = np.argsort(self.columns)
        known = self.columns[order]
        wanted = np.arange(whole.shape[1])
        missed = readings[:, order] - whole[:, known]
        spread = interpolated(missed, known, wanted)
        for rows, failed in _patterns(missed):
            spread[rows] = 0
            if not failed.all():
                spread[rows] = interpolated(missed[rows][:, ~failed], known[~failed], wanted)
        return self.blend * spread

    def lost(self, failed: np.ndarray) -> np.ndarray:
        """(r, k): a root of the covariance that the coefficients gain when these readings fail."""
        squares, vectors = np.linalg.eigh(self._covariance(failed) - np.diag(1 / self._precision))
        r = min(len(squares), int(failed.sum()))
        kept = slice(len(squares) - r, None)
        return adjoint(vectors[:, kept] * np.sqrt(np.maximum(squares[kept], 0))) @ self.mixing

    def exact_among(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact readings that lie in this run of columns, and their places in it."""
        inside = self.is_exact & (self.columns >= columns[0]) & (self.columns <= columns[-1])
        return np.flatnonzero(inside), self.columns[inside] - columns[0]


def _patterns(readings: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each set of readings that failed together, the rows where they did, and their mask."""
    failed = np.isnan(readings)
    rows = np.flatnonzero(failed.any(axis=1))
    if len(rows):
        _, kinds = np.unique(np.packbits(failed[rows], axis=1), axis=0, return_inverse=True)
        for alike in grouped(kinds.ravel()):
            yield rows[alike], failed[rows[alike[0]]]


def _familiar(readings: Values, usual: np.ndarray, limits: np.ndarray) -> Values:
    """Refuse a code for a gap, or readings that mostly lie further than `limits` from `usual`.

    A lone far reading may be real, as a storm is, so it passes unless it looks like a code.
    """
    if scipy.sparse.issparse(readings) or readings.dtype.kind == "c":
        return readings
    is_far = (np.abs(readings - usual) > limits) & np.isfinite(readings)
    if not is_far.any():
        return readings
    codes = filter(is_usual_code, np.unique(readings[is_far]).tolist())
    if (code := next(codes, None)) is not None:
        text = number_text(code, readings.dtype)
        raise InputError(
            f"observed holds {text}, far outside the past readings. {code_cure(text, ())}"
        )
    # Without a mean the fit is linear, so it serves rows of any size.
    if usual.any() and 2 * is_far.sum() > max(4, np.isfinite(readings).sum()):
        i, j = np.argwhere(is_far)[0]
        raise InputError(
            f"Most of observed lies far outside the past readings: it holds {readings[i, j]:.4g} "
            f"where they were near {usual[j]:.4g}. Check its units and the order of its columns. "
            "If it is right, pass na_values=() (--na-values none)."
        )
    return readings


def refuse_infinite(readings: Values) -> None:
    entries = readings.data if scipy.sparse.issparse(readings) else readings
    if np.isinf(entries).any():
        i, j = np.argwhere(np.isinf(dense(readings)))[0]
        raise InputError(
            f"observed holds inf at row {i}, chosen column {j}. Replace it with a number, or with "
            "NaN if that reading failed."
        )


def basis_plan(fit: Fit, n: int) -> tuple[np.ndarray, np.ndarray | None]:
    """An encoder's `mixing`, and the combinations (k, p) of the example rows that are its basis.

    A large basis is cut to a lower rank, if that halves it. If it is then over half as large as the
    rows, they serve as they are, which is told by None.
    """
    U = fit.ridge.left
    p, q = U.shape
    if not q:  # The readings never vary, so every row is predicted as the mean.
        return np.zeros((0, 1), U.dtype), np.zeros((1, p), U.dtype)
    if q <= per_tile(n):
        return np.eye(q), adjoint(U)
    mixing, combinations = compressed(fit, COMPRESSION_LOSS)
    if 2 * len(combinations) <= q:
        return mixing, combinations
    return (np.eye(q), adjoint(U)) if 2 * q <= p else (adjoint(U), None)


@dataclass(frozen=True, eq=False)
class Spread:
    """How far entries lie from their predictions, in the matrix's units. NaN where it is masked."""

    residual: np.ndarray
    """(n,): the root mean square error with every reading, even of a column that is read."""
    widest: np.ndarray
    """(n,): the same with no reading."""
    rows: int
    """How many rows the basis was fitted to."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """A row is `mean` + `encoder.coefficients`(its readings) @ `basis`."""

    encoder: Encoder
    basis: Tiled
    """(k, n)."""
    mean: np.ndarray
    """(n,), with NaN in masked columns."""
    masks_empty_rows: bool = False
    """Whether a row without any reading is masked, as in a decomposition, and is not the mean."""

    @classmethod
    def on_rows(cls, encoder: Encoder, rows: Tiled, mean: np.ndarray | None) -> "Predictor":
        """For an encoder that gives coefficients on these rows of the matrix, less its `mean`."""
        p, n = rows.shape
        q = encoder.loadings.shape[1]
        basis = rows.transformed(Transform(mean), 1, wide(rows.dtype))
        if 0 < 2 * q < p:  # It is then cheaper to combine the rows once than for each new row.
            basis = basis.panels(per_tile(p))
            mixing = constant(encoder.mixing)
            nodes = [task("basis", _combined, mixing, panel) for panel in basis.flat]
            basis = Tiled([nodes], np.array([0, q]), basis.column_edges, wide(rows.dtype))
            encoder = replace(encoder, mixing=np.eye(q))
        return cls(encoder, basis, np.zeros(n) if mean is None else mean, masks_empty_rows=True)

    def complete(self, readings: Values | da.Array, dtype: np.dtype, line: int = 1) -> da.Array:
        """Whole rows (h, n) from their readings (h, c), in which NaN is a reading that failed.

        Chunk widths are multiples of `line` columns, so that a field reshapes without copying.
        """
        masks = self.masks_empty_rows
        return self._by_tile("complete", _completed, readings, dtype, line, self.mean, masks=masks)

    def deviations(
        self, readings: Values | da.Array, spread: Spread, dtype: np.dtype, line: int = 1
    ) -> da.Array:
        """The root mean square error of each entry of `complete`."""
        known = (spread.residual, spread.widest)
        return self._by_tile("bands", _deviations, readings, dtype, line, *known, rows=spread.rows)

    def _by_tile(
        self,
        name: str,
        call: Callable[..., np.ndarray],
        readings: Values | da.Array,
        dtype: np.dtype,
        line: int,
        *of_columns: np.ndarray,
        **constants: int,
    ) -> da.Array:
        """`call(encoder, readings, coefficients, basis, column numbers, *of_columns)`, by tile."""
        k, n = self.basis.shape
        h, c = readings.shape
        height = min(h, per_tile(max(c, k, tile_side())))
        width = min(per_tile(k), max(tile_side(), per_tile(height)))
        if self.encoder.blend:  # It reaches across the row, which is then a short one.
            edges = np.array([0, n])
        elif line > 1:
            edges = regular_edges(n, line * max(1, width // line))
        else:
            edges = limited(self.basis.column_edges, width)
        height = min(height, per_tile(int(np.diff(edges).max())))
        if isinstance(readings, da.Array):
            readings = readings.rechunk((height, -1))
        else:
            refuse_infinite(readings)
            readings = da.from_array(readings, (height, -1), name=False, asarray=False)
        basis = self.basis.regrid(self.basis.row_edges[[0, -1]], edges).to_dask("basis")
        encoder = dask.delayed(self.encoder, name=unique_name("encoder"), traverse=False)
        exact = wide(np.result_type(basis.dtype, readings.dtype))
        operands = [(encoder, None), (readings, "ic")]
        left = blockwise("encode", Encoder.coefficients, "ik", operands, exact, new_axes={"k": k})
        operands += [(left, "ik"), (basis, "kj"), (da.arange(n, chunks=basis.chunks[1:]), "j")]
        operands += [
            (da.from_array(each, basis.chunks[1:], name=False), "j") for each in of_columns
        ]
        return blockwise(name, call, "ij", operands, dtype, out=dtype, **constants)


def _combined(mixing: np.ndarray, rows: Values) -> np.ndarray:
    return dense(mixing @ rows)


def _completed(
    encoder: Encoder,
    readings: Values,
    coefficients: np.ndarray,
    basis: Values,
    columns: np.ndarray,
    mean: np.ndarray,
    out: np.dtype,
    masks: bool,
) -> np.ndarray:
    whole = np.empty((len(coefficients), len(columns)), out)
    for span, slab in column_slabs(basis):
        whole[:, span] = coefficients @ dense(slab).astype(wide(slab.dtype)) + mean[span]
    if encoder.blend:
        whole += encoder.blended(dense(readings), whole).astype(out)
    which, places = encoder.exact_among(columns)
    measured = dense(readings[:, which])
    whole[:, places] = np.where(np.isnan(measured), whole[:, places], measured)
    if masks and isinstance(readings, np.ndarray):
        whole[np.isnan(readings).all(axis=1)] = np.nan
    return whole


def _deviations(
    encoder: Encoder,
    readings: Values,
    coefficients: np.ndarray,
    basis: Values,
    columns: np.ndarray,
    residual: np.ndarray,
    widest: np.ndarray,
    out: np.dtype,
    rows: int,
) -> np.ndarray:
    readings = dense(readings)
    deviations = np.tile(residual.astype(out), (len(readings), 1))
    unit = np.where(widest > 0, widest, 1)
    for alike, failed in _patterns(readings):
        # The basis holds sums over `rows` rows, of which a variance is the mean.
        lost = encoder.lost(failed) @ dense(basis) / (unit * math.sqrt(rows))
        with_lost = np.hypot(residual, unit * np.sqrt(energy(lost, 0)))
        deviations[alike] = widest if failed.all() else np.minimum(with_lost, widest)
    which, places = encoder.exact_among(columns)
    deviations[:, places] *= np.isnan(readings[:, which])
    return deviations
