"""The files that commands write, checked against their source before any work is done."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blockcur_dask.api.components import PCA
from blockcur_dask.api.cur import CUR
from blockcur_dask.api.functions import load
from blockcur_dask.cli.terminal import Summary
from blockcur_dask.components import saving
from blockcur_dask.components.model import labels_or_numbers
from blockcur_dask.display import cards
from blockcur_dask.display.plots import FIGURE_SIZE, WIDE_FIGURE_SIZE
from blockcur_dask.errors import InputError, require
from blockcur_dask.maths.arrays import spans
from blockcur_dask.matrix.labels import Labels, label_text
from blockcur_dask.readers.new_data import find_new
from blockcur_dask.readers.source_array import SourceArray
from blockcur_dask.storage.commit import check_file, output_path, writing_file
from blockcur_dask.storage.guard import protect_source
from blockcur_dask.storage.origins import Origins
from blockcur_dask.storage.place import Place

# A command's SOURCE, opened ahead of the work so that its outputs can be checked against it.


def open_source(
    names: Sequence[str],
    arguments: Mapping[str, Any],
    reference: Labels | None = None,
    settings: Mapping[str, Any] | None = None,
) -> tuple[SourceArray, Origins]:
    """The array that `names` mean, which the library takes as a source, and where it lies.

    All of a folder that was named counts as the source, even if one array in it is read.
    """
    found = find_new(
        names[0] if len(names) == 1 else list(names),
        reference,
        arguments.get("variable"),
        arguments.get("storage_options"),
        arguments.get("read_options"),
        settings,
    )
    places = [Place.of(name) for name in names]
    folders = [place for place in places if place.folder is not None and place.folder.is_dir()]
    return found, found.all_origins() | Origins.at(*folders)


# What `blockcur pca` and `blockcur transform` write and print.


_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Outputs:
    """The paths that `--out` and `--scores` name, and whether they may be replaced."""

    out: Path | None
    scores: Path | None
    overwrite: bool

    @classmethod
    def checked(
        cls, out: str | None, scores: str | None, overwrite: bool, scores_flag: str = "--scores"
    ) -> "Outputs":
        """Refuse, before any work is done, an output that cannot be written."""
        out_path = _path("--out", out, ".nc", ".zarr")
        scores_path = _path(scores_flag, scores, ".csv")
        if out_path is not None:
            saving.checked_destination(out_path, overwrite)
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
        model = found._model
        if self.out is not None:
            saving.save(model, self.out, self.overwrite, None, source)
        if self.scores is not None:
            self.write_scores(model.scores, labels_or_numbers(model), source)

    def write_scores(self, scores: np.ndarray, labels: Labels, source: Origins) -> None:
        assert self.scores is not None
        with writing_file(self.scores, self.overwrite, source, "scores") as path:
            _write_scores(scores, labels, path)


def _path(flag: str, given: str | None, *endings: str) -> Path | None:
    if given is None:
        return None
    try:
        path = output_path(given)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    if path.suffix.lower() not in endings:
        raise InputError(f"{flag} is {path}; give a local path ending in {' or '.join(endings)}.")
    return path


def _write_scores(scores: np.ndarray, labels: Labels, path: Path) -> None:
    """A line for each row: its labels, and then its scores, which are blank if it is masked."""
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
    text = cards.of_components(found._model).as_text(written)
    return text, {**record, "report": found.report.to_dict()}


# `blockcur plot`: one figure of a saved result, written to a file without any display.


def write_plot(
    result: str,
    kind: str,
    out: str,
    overwrite: bool,
    row: Any,
    source: Sequence[str],
    arguments: Mapping[str, Any],
) -> None:
    require("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    from blockcur_dask.display.figures import three_axes

    size = WIDE_FIGURE_SIZE if kind == "scores" else FIGURE_SIZE
    figure = Figure(size, layout="constrained")
    ending = Path(out).suffix[1:].lower()
    if ending not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--out is {out}; end it with an image format: .png, .svg or .pdf.")
    path = output_path(out)
    check_file(path, overwrite)
    cur = load(result, storage_options=arguments.get("storage_options"))
    if not isinstance(cur, CUR):
        raise InputError(
            f"{Place.of(result)} holds principal components, and this command draws what "
            "`blockcur decompose --out` saved. In Python, bc.load(path).plot draws them."
        )
    matrix = source[0] if len(source) == 1 else list(source) or None
    if kind == "row":
        cur.plot.row(ax=figure.subplots(), i=row, A=matrix, **arguments)
    elif kind == "compare":
        cur.plot.compare(axes=three_axes(figure, cur._result), i=row, A=matrix, **arguments)
    else:
        getattr(cur.plot, kind.replace("-", "_"))(ax=figure.subplots())
    decomposed = cur._result.origins.still_there()
    origins = Origins.at(*map(Place.of, [result, *source])) | decomposed
    with writing_file(path, overwrite, origins, "picture") as unfinished:
        figure.savefig(unfinished, format=ending, dpi=150)
