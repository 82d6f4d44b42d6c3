"""Writing to the terminal so that users' text stays text."""

import json
import math
from typing import Any

import click

from blockcur_dask.errors import printable
from blockcur_dask.storage.secrets import without_secrets

Summary = tuple[str, dict[str, Any]]
"""The same facts for a person and for a script."""


def one_line(text: str) -> str:
    return printable(without_secrets(text).replace("\n", " "))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(summary: Summary, as_json: bool) -> None:
    click.echo(json.dumps(_strict(summary[1])) if as_json else summary[0])


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {one_line(str(message))}", err=True)
