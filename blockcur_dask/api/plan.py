"""A plan as users hold it."""

from dataclasses import dataclass

from blockcur_dask.learning.plans import ReadPlan
from blockcur_dask.display.html import plan_html
from blockcur_dask.display.text import plan_text


@dataclass(frozen=True, repr=False)
class Plan(ReadPlan):
    """What a run will read and need. Where `exact` is False, the reads are upper bounds."""

    axis: int
    dashboard: str | None

    def __repr__(self) -> str:
        return plan_text(self, self.axis)

    def _repr_html_(self) -> str:
        return plan_html(self, self.axis, self.dashboard)
