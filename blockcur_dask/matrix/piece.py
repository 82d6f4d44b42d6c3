"""What a read gives back: the entries, and an account of what they cost."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from dask.sizeof import sizeof

from blockcur_dask.maths.arrays import Values


@dataclass
class ReadStats:
    chunks: int = 0
    stored_bytes: int = 0
    decoded_bytes: int = 0
    absent: int = 0
    holding_fill: int = 0
    """Reads in which a stored chunk was seen to hold the value that an absent one reads as."""

    def __add__(self, other: "ReadStats") -> "ReadStats":
        return ReadStats(*(count + getattr(other, name) for name, count in vars(self).items()))


@dataclass(frozen=True, repr=False)
class Piece:
    values: Values
    stats: ReadStats

    def __sizeof__(self) -> int:
        # Dask workers decide what to spill by this.
        return int(sizeof(self.values))


def stats_of(piece: Piece) -> ReadStats:
    return piece.stats


@dataclass(frozen=True)
class Request:
    """A read that has not run. `call` takes one argument for each input, and returns a `Piece`.

    An input is a key of `array`, a Dask array, with a function that cuts down that chunk.
    A request that is not `portable` reads from this process's memory.
    """

    call: Callable[..., Piece]
    portable: bool = True
    inputs: tuple[tuple[Hashable, Callable[[Any], Values]], ...] = ()
    array: Any = None
