"""What the command prints: plain lines, JSON, and the layout of `--help`."""

import inspect
import json
import math
import re
from dataclasses import fields
from typing import Any

import click

from blockcur_dask.cur.options import RunOptions
from blockcur_dask.errors import BlockCURError, printable

# Writing to the terminal so that users' text stays text.


Summary = tuple[str, dict[str, Any]]
"""The same facts for a person and for a script."""


def one_line(text: str) -> str:
    from blockcur_dask.storage.place import without_secrets  # It loads Zarr, and so Dask.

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


# The layout of `--help`: options under headings, whole descriptions, and examples.


HEADINGS = {
    "Size of the result": "rank tol budget n_rows n_blocks n_components passes",
    "Centring, scaling and gaps": "center scale weights missing na_values",
    "Blocks": "block_size groups axis blocks exclude_blocks",
    "Costs and targets": "costs max_cost target mixing",
    "Readings": "noise interval",
    "Output": "out scores table overwrite append exact_error check_on plan as_json",
    "Index": "path index_rows update check index no_index trust_index",
    "Method": "selection row_selection row_pool rows core replace trials seed",
    "Source": "variable sample_dims storage_options",
    "Text files and tables": "delimiter decimal thousands encoding header label_column "
    "label_columns skip_rows comments totals",
    "Running": "scheduler workers memory_limit progress",
}
"""The parameters under each heading, in the order shown. A run's other options join "Method", and
any others come last."""
FEWEST_GROUPED = 10


def examples(*lines: str) -> str:
    """An epilog of commands. Click does not rewrap a paragraph that starts with a backspace."""
    return "\n".join(["\b", "Examples:", *(f"  {line}" for line in lines)])


def _is_named(option: click.Option, message: str) -> bool:
    """Whether a message speaks of this option as Python spells it, and not as a flag too."""
    name = str(option.name)
    if any(flag in message for flag in (*option.opts, *option.secondary_opts) if len(flag) > 2):
        return False
    # A plain word, such as "blocks", is the argument only before "=" or as the message's subject.
    pattern = rf"(?<![\w/.]){name}\b(?![/]|\.\w)" if "_" in name else rf"^{name}\b|\b{name}="
    return re.search(pattern, message) is not None


class Command(click.Command):
    """A command whose help lists its options under `HEADINGS`, if it has many."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run it. A refusal that names one of the library's arguments also gives its flag."""
        try:
            return super().invoke(ctx)
        except BlockCURError as error:
            message = str(error)
            options = [each for each in self.params if isinstance(each, click.Option)]
            named = [each for each in options if _is_named(each, message)]
            if not named:
                raise
            pairs = ", ".join(f"{each.name} is {each.opts[0]}" for each in named)
            raise BlockCURError(f"{message} (Here {pairs}.)") from error

    def get_short_help_str(self, limit: int = 45) -> str:
        """The whole first paragraph of the docstring, which Click would cut at `limit`."""
        return " ".join(inspect.cleandoc(self.help or "").split("\n\n")[0].split())

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        records = {each.name: each.get_help_record(ctx) for each in options}
        left = {name: record for name, record in records.items() if record is not None}
        if len(left) < FEWEST_GROUPED:
            return super().format_options(ctx, formatter)
        groups = {
            heading: [left.pop(name) for name in names.split() if name in left]
            for heading, names in HEADINGS.items()
        }
        groups["Method"] += [
            left.pop(each.name) for each in fields(RunOptions) if each.name in left
        ]
        for heading, listed in {**groups, "Other": list(left.values())}.items():
            if listed:
                with formatter.section(heading):
                    # Padded, so that the descriptions line up from one heading to the next.
                    formatter.write_dl([(flag.ljust(26), text) for flag, text in listed], 26)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.epilog:
            formatter.write_paragraph()
            formatter.write_text(self.epilog)


class Group(Command, click.Group):
    """The same layout for the command that holds the others."""
