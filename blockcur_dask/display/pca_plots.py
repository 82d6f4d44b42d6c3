"""`PCA.plot`: checks what is asked for. matplotlib is imported only to draw."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from blockcur_dask.components.labelling import labels_or_numbers
from blockcur_dask.components.model import Model
from blockcur_dask.display.plots import axes_or_new, returned, size_for_maps
from blockcur_dask.errors import InputError, require
from blockcur_dask.readers.side_values import looked_up, side_values
from blockcur_dask.validation import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PCAPlots:
    """Each method draws on `ax`, or on a new figure, and returns the Axes.

    Components are numbered from 1. Of complex values, the real part is drawn.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def __repr__(self) -> str:
        return "<plots of a PCA: variance(), component(number), scores(number, against)>"

    def __call__(self, *, ax: "Axes | None" = None) -> "Axes":
        """The same as `variance`."""
        return self.variance(ax=ax)

    def variance(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each component's share of the variance, and the running total."""
        _pca_figures().variance(ax := axes_or_new(ax), self._model)
        return ax

    def component(self, number: int = 1, *, ax: "Axes | None" = None) -> Any:
        """One component: a map on a diverging scale for gridded data, and otherwise a line.

        Several variables get a map each, one below another. With `variable=[...]`, an array of
        their Axes is returned.
        """
        figures = _pca_figures()
        i = self._position(number)
        labels = self._model.labels
        axes = figures.component(axes_or_new(ax, size_for_maps(labels)), self._model, i)
        return returned(axes, labels)

    def scores(
        self,
        number: int = 1,
        against: int | None = None,
        *,
        color: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """One component's scores along the rows, such as time; or with another's up the side.

        `color` is a value for each row, matched by label if it has labels. Or it names one: a
        coordinate of the rows, a part of a date such as "time.month", or a column of an AnnData's
        `obs`. Numbers and dates get a colour bar, and anything else a legend.
        """
        figures = _pca_figures()
        i = self._position(number)
        values = None
        if color is not None:
            labels = labels_or_numbers(self._model)
            color = looked_up(color, labels, 0, "color", self._model.annotations)
            values = side_values(color, labels, 0, "color")
        if against is None:
            figures.scores_along_rows(ax := axes_or_new(ax), self._model, i, values)
        else:
            j = self._position(against)
            figures.scores_against(ax := axes_or_new(ax), self._model, i, j, values)
        return ax

    def _position(self, number: Any) -> int:
        k = len(self._model.settled)
        if not 1 <= whole_number("A component's number", number, least=-(2**62)) <= k:
            raise InputError(f"There is no component {number}: they are numbered from 1 to {k}.")
        return int(number) - 1


def _pca_figures() -> ModuleType:
    require("matplotlib", "plot", "Plotting")
    from blockcur_dask.display import pca_figures

    return pca_figures
