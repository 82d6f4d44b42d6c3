"""The command's flags, which are the library's arguments under the same names."""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import Field, fields
from typing import Any

import click

from blockcur_dask.cur.options import RunOptions, Value
from blockcur_dask.errors import ClusterError, InputError

Decorator = Callable[[Any], Any]
_TEXT = (
    "delimiter",
    "decimal",
    "thousands",
    "encoding",
    "header",
    "label_column",
    "label_columns",
    "skip_rows",
    "comments",
    "totals",
)
CUR_PLOTS = ("scores", "block-errors", "chunks", "spectrum", "error", "row", "compare")
DESIGN_PLOTS = ("blocks", "error", "uncertainty", "compare")
_CLUSTER = ("scheduler", "workers", "memory_limit")


def _together(*options: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return apply


def _integers(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"{text!r} is not a list of whole numbers, such as 10,20.") from None


_WORDS = re.compile(r'\s*(?:"([^"]*)"|(\([^()]*\) to \([^()]*\)|[^,]+))')
"""What commas part: text in double quotes, a run that we print as (...) to (...), or a word."""


def _list_of_blocks(text: str) -> str:
    """What the words mean depends on the source, so `blocks_named` reads them later."""
    if not _WORDS.search(text):
        raise ValueError(f"{text!r} is not a list of numbers or names, such as 10,20.")
    return text


def blocks_named(text: str, is_numeric: Mapping[str, bool]) -> list[Any]:
    """Numbers, names and places. `is_numeric` has the source's dimensions and coordinates.

    A name in double quotes may be a number, or hold a comma. Words that start with different
    coordinates are one block: a place, "lat=45,lon=250", or a label, "lat 45, lon 250".
    """
    blocks: list[Any] = []
    joined: list[tuple[str, str]] = []  # The coordinates of the last block, each with its sign.
    for quoted, bare in _WORDS.findall(text):
        word = bare.strip()
        for short, full in (("lat", "latitude"), ("lon", "longitude")):
            if word.startswith(f"{short}=") and short not in is_numeric and full in is_numeric:
                word = full + word.removeprefix(short)
        starts = [
            (name, sign) for name in is_numeric for sign in "= " if word.startswith(name + sign)
        ]
        if not starts:
            blocks.append(quoted or _number_or_name(word))
            joined = []
            continue
        name, sign = start = max(starts, key=lambda each: len(each[0]))
        if not joined or start in joined or joined[0][1] != sign:
            blocks.append({} if sign == "=" else "")
            joined = []
        if sign == "=":
            value = word[len(name) + 1 :].strip()
            blocks[-1][name] = _number_or_text(value) if is_numeric[name] else value
        else:
            blocks[-1] += ", " * bool(joined) + word
        joined.append(start)
    return blocks


def _number_or_name(word: str) -> int | str:
    return int(word) if re.fullmatch(r"[-+]?\d+", word) else word


def _number_or_text(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


def _noise(text: str) -> float | list[float] | str:
    given = _costs(text)
    return given[0] if isinstance(given, list) and len(given) == 1 else given


def _costs(text: str) -> list[float] | str:
    """Numbers, or else the name of a coordinate or a file."""
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        return text


def _codes(text: str) -> list[float]:
    try:
        return [] if text.lower() == "none" else [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"{text!r} is neither none nor numbers, such as -9,-99.") from None


def _widths(text: str) -> int | list[int] | dict[str, int]:
    if "=" in text:
        pairs = [[word.strip() for word in pair.rpartition("=")[::2]] for pair in text.split(",")]
        if len(dict(pairs)) < len(pairs) or not all(dim and n.isdecimal() for dim, n in pairs):
            raise ValueError(f"{text!r} is not a region's size, such as latitude=6,longitude=12.")
        return {dim: int(size) for dim, size in pairs}
    widths = _integers(text)
    return widths[0] if len(widths) == 1 else widths


def _row(text: str) -> int | str | dict[str, str]:
    """A row's number, its label, or its labels by coordinate."""
    with contextlib.suppress(ValueError):
        return int(text)
    if "=" not in text:
        return text
    # A comma parts two pairs only where another NAME= follows it.
    pairs = (pair.partition("=") for pair in re.split(r",(?=[^,=]+=)", text))
    return {name.strip(): label for name, _, label in pairs}


def _weights(text: str) -> Any:
    if text == "coslat":
        return text
    import numpy as np

    try:
        return np.lib.format.open_memmap(os.path.expanduser(text), "r")
    except (OSError, ValueError):
        raise ValueError(f"{text!r} is neither coslat nor a .npy file of numbers.") from None


def _json_object(text: str) -> dict[str, Any]:
    # The text holds credentials, so no error may quote it.
    with contextlib.suppress(ValueError):
        if isinstance(options := json.loads(text), dict):
            return options
    raise ValueError("it must be a JSON object, such as '{\"anon\": true}'.")


def _parsed(parse: Callable[[str], Any]) -> Callable[..., Any]:
    def callback(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
        try:
            return None if text is None else parse(text)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return callback


def _flag_for(declared: Field[Any], help: str | None = None) -> Decorator:
    """The flag of one of a run's options, with its own `help` or another."""
    flag = "--" + declared.name.replace("_", "-")
    kind = declared.metadata["kind"]
    help = help or declared.metadata["help"]
    if isinstance(kind, tuple):
        listed = ", ".join([f"{kind[0]} (the default)", *kind[1:-1]])
        help = f"{help}: {listed} or {kind[-1]}."
        return click.option(flag, type=click.Choice(kind), metavar="NAME", help=help)
    forms: dict[Value, dict[str, Any]] = {
        Value.COUNT: {"type": int},
        Value.SEED: {"type": int},
        Value.FRACTION: {"type": float},
        Value.SHARE: {"type": float},
        Value.FLAG: {"is_flag": True, "default": None},
        Value.POSITIONS: {"callback": _parsed(_integers), "metavar": "I,J,..."},
        Value.BLOCKS: {"callback": _parsed(_list_of_blocks), "metavar": "I|NAME,..."},
        Value.AMOUNT: {"type": float},
        Value.WEIGHT: {"type": float},
        Value.COSTS: {"callback": _parsed(_costs), "metavar": "X,Y,...|NAME|FILE"},
        Value.TARGET: {"metavar": "NAME|FILE"},
    }
    return click.option(flag, help=help, **forms[kind])


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
row = click.option(
    "--row",
    callback=_parsed(_row),
    metavar="ROW",
    help="The row to draw: a number, a label such as 1998-01, or NAME=LABEL[,...].",
)
storage_options = click.option(
    "--storage-options",
    callback=_parsed(_json_object),
    envvar="BLOCKCUR_STORAGE_OPTIONS",
    show_envvar=True,
    metavar="JSON",
    help="Options for fsspec.",
)
groups = click.option(
    "--groups",
    metavar="NAME|FILE",
    help="Each column's group, in place of --block-size: a coordinate, an annotation or a table.",
)
trust_index = click.option(
    "--trust-index", is_flag=True, default=None, help="Use the index without checking it."
)
index = _together(
    click.option("--index", metavar="PATH", help="An index that is not beside its matrix."),
    click.option("--no-index", is_flag=True, help="Take rows from the matrix itself."),
    trust_index,
)
method = _together(*map(_flag_for, fields(RunOptions)), index)
_OF_A_DESIGN = {
    "n_rows": "The most rows to learn from. [default: as many as help]",
    "n_blocks": "How many blocks to measure. [default: 10, or just --blocks]",
    "tol": "Take the fewest blocks whose error on new rows is under this.",
    "blocks": "Blocks that must be chosen: numbers, labels, or places such as lat=45,lon=250.",
    "exclude_blocks": "Blocks that must not be chosen.",
    "costs": "Each block's cost: one for all, in order, a coordinate, or a table or map.",
    "max_cost": "The most that the blocks may cost.",
    "target": None,
    "mixing": None,
    "missing": None,
    "seed": None,
}
"""The options that `design` shares with `decompose`, with their help where that differs."""
design = _together(
    *(
        _flag_for(each, _OF_A_DESIGN[each.name])
        for each in fields(RunOptions)
        if each.name in _OF_A_DESIGN
    ),
    click.option(
        "--noise",
        callback=_parsed(_noise),
        metavar="X[,...]|NAME|FILE",
        help="The standard deviation of future readings' error: one for all columns, in order, "
        "a coordinate, or a table or map.",
    ),
    index,
)
preprocessing = _together(
    click.option("--center/--no-center", default=None, help="Subtract each column's mean."),
    click.option(
        "--scale/--no-scale", default=None, help="Divide each column by its standard deviation."
    ),
    click.option(
        "--weights",
        callback=_parsed(_weights),
        metavar="coslat|FILE.npy",
        help="Multiply the columns: by sqrt(cos(latitude)), or by a number for each.",
    ),
)
indexing = _together(
    click.option("--index-rows", type=int, help="Rows in the index. [default: 5%, 160 to 2048]"),
    click.option("--seed", type=int, help="Picks the index's rows. [default: 0]"),
)
reading = _together(
    click.option(
        "--variable", multiple=True, help="Which array of a group or file. Repeat it for several."
    ),
    click.option("--sample-dims", multiple=True, metavar="DIM[,...]", help="The rows' dimensions."),
    click.option(
        "--na-values",
        callback=_parsed(_codes),
        metavar="X,Y,...|none",
        help="Numbers that stand for gaps, such as -9999.",
    ),
    storage_options,
    click.option("--delimiter", help="What separates values."),
    click.option("--decimal", help="The decimal mark."),
    click.option("--thousands", help="The thousands mark."),
    click.option("--encoding", help="The character encoding."),
    click.option("--header/--no-header", default=None, help="Whether there is a header."),
    click.option(
        "--label-column/--no-label-column",
        default=None,
        help="Whether the first column holds labels.",
    ),
    click.option(
        "--label-columns",
        callback=_parsed(lambda text: int(text) if text.isdecimal() else text.split(",")),
        metavar="N|NAME[,...]",
        help="How many columns at the left hold labels, or their names.",
    ),
    click.option("--skip-rows", type=int, help="Lines to skip at the top."),
    click.option("--comments/--no-comments", default=None, help="Whether # and % start comments."),
    click.option("--totals/--no-totals", default=None, help="Whether a Total is left out."),
)


def block_size(default: str) -> Decorator:
    return click.option(
        "--block-size",
        callback=_parsed(_widths),
        metavar="[DIM=]WIDTH[,...]",
        help="One width, every block's, or a region's size, as in latitude=6,longitude=12. "
        f"[default: {default}]",
    )


source = _together(
    block_size("the column chunks, or about 100 blocks"),
    click.option("--axis", type=int, help="1: blocks of columns; 0: blocks of rows."),
    reading,
)
running = _together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--workers", type=click.IntRange(1), help="Start a cluster of so many processes."),
    click.option(
        "--memory-limit",
        metavar="SIZE",
        help="Memory for each worker, or for this process, such as 4GB.",
    ),
    click.option(
        "--progress/--no-progress", default=None, help="Show progress. [default: in a terminal]"
    ),
    as_json,
)


def library_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as keyword arguments."""
    unset = [k for k, v in given.items() if v is None or (isinstance(v, tuple) and not v)]
    arguments = {k: v for k, v in given.items() if k not in (*unset, *_CLUSTER)}
    if text := {name: arguments.pop(name) for name in _TEXT if name in arguments}:
        arguments["read_options"] = text
    if isinstance(names := arguments.get("variable"), tuple):
        arguments["variable"] = names[0] if len(names) == 1 else list(names)
    if "sample_dims" in arguments:
        arguments["sample_dims"] = ",".join(arguments["sample_dims"]).split(",")
    if arguments.pop("no_index", False):
        if "index" in arguments:
            raise click.UsageError("--index and --no-index contradict each other.")
        arguments["index"] = False
    return arguments


@contextlib.contextmanager
def cluster(given: dict[str, Any]) -> Iterator[None]:
    """Make the cluster that the flags ask for the current one."""
    import dask
    from dask.utils import parse_bytes

    address, workers, limit = (given.get(name) for name in _CLUSTER)
    if address is not None and (workers is not None or limit is not None):
        raise click.UsageError("--scheduler joins a cluster, which has its own workers and memory.")
    try:
        memory = None if limit is None else parse_bytes(limit)
    except ValueError:
        memory = 0
    if memory is not None and memory <= 0:
        raise InputError(f"--memory-limit is {limit!r}; write a size such as 4GB.")
    if address is None and workers is None:
        with dask.config.set({} if memory is None else {"blockcur.memory-limit": memory}):
            yield
        return
    with _client(address, workers, memory) as client, client.as_current():
        yield


def _client(address: str | None, workers: int | None, memory: int | None) -> Any:
    import logging

    from distributed import Client

    if address is None:
        return Client(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            set_as_default=False,
        )
    try:
        # A default client that fails to connect stays the default.
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"No Dask scheduler answers at {address}. Check the address, or use --workers."
        ) from error
