"""The options of a run. Each is declared here, and with its default in `decompose`'s signature.

Its check, its entry in the report and the command's flag follow from this declaration. The module
imports no library, so that `blockcur --help` stays quick.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

SELECTIONS = ("greedy", "leverage", "uniform")
CORES = ("ridge", "pinv", "optimal")
ROW_SELECTIONS = ("greedy", "uniform", "adaptive", "leverage")
MISSING = ("raise", "mean")


class Value(Enum):
    """What an option's value must be."""

    COUNT = auto()
    """A whole number from 1."""
    SEED = auto()
    FRACTION = auto()
    """Between 0 and 1."""
    SHARE = auto()
    """Over 0, and at most 1."""
    FLAG = auto()
    POSITIONS = auto()
    """Numbers of rows, or a mask of them."""
    BLOCKS = auto()
    """Numbers or names of blocks, or a mask of them."""
    AMOUNT = auto()
    """A finite number from 0."""
    WEIGHT = auto()
    """From 0 to 1, both included."""
    COSTS = auto()
    TARGET = auto()


def option(kind: Value | tuple[str, ...], help: str, optional: bool = False) -> Any:
    """Declare an option of a `kind`, or one of some names, the first of which is the default.

    `help` is for the command. An `optional` one may be None.
    """
    return field(metadata={"kind": kind, "help": help, "optional": optional})


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """`cur.settings` checks these against the matrix, and fills in those that were left out."""

    n_rows: int = option(Value.COUNT, "Rows in R.", optional=True)
    n_blocks: int = option(Value.COUNT, "Blocks in C.", optional=True)
    rank: int | None = option(
        Value.COUNT, "Choose sizes for about this rank. [default: 10]", optional=True
    )
    tol: float | None = option(
        Value.FRACTION, "Grow until the estimated error is under this.", optional=True
    )
    budget: float = option(
        Value.SHARE, "The largest share of rows and of blocks that --tol may take. [default: 0.5]"
    )
    selection: str = option(SELECTIONS, "How blocks are chosen")
    core: str = option(CORES, "How U is fitted")
    row_selection: str = option(ROW_SELECTIONS, "How rows are chosen", optional=True)
    row_pool: int | None = option(
        Value.COUNT,
        "Rows to choose R from. [default: 2 x --n-rows from an index, else up to 8 x]",
        optional=True,
    )
    blocks: Any = option(Value.BLOCKS, "Blocks that must be in C.", optional=True)
    exclude_blocks: Any = option(Value.BLOCKS, "Blocks that must not be in C.", optional=True)
    costs: Any = option(
        Value.COSTS, "Each block's cost: in order, or a table by name.", optional=True
    )
    max_cost: float | None = option(Value.AMOUNT, "The most that C may cost.", optional=True)
    target: Any = option(
        Value.TARGET, "What the blocks should predict: a row annotation, or a table.", optional=True
    )
    mixing: float = option(
        Value.WEIGHT, "The weight of the matrix against --target. [default: 0.5]"
    )
    rows: Any = option(Value.POSITIONS, "Put exactly these rows in R.", optional=True)
    replace: bool = option(Value.FLAG, "Draw with replacement.")
    trials: int = option(Value.COUNT, "Keep the best of this many draws.")
    missing: str = option(MISSING, "What to do with scattered NaN")
    lazy: bool = option(Value.FLAG, "Choose, fit and estimate without reading C.")
    seed: int = option(Value.SEED, "Repeats a run. [default: drawn and reported]")
