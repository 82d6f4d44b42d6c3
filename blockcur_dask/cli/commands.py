"""The `blockcur` command. It imports the library only once a command runs, to start quickly."""

import sys
import warnings
from typing import Any

import click

import blockcur_dask as bc
from blockcur_dask.cli import flags
from blockcur_dask.cli.flags import cluster, library_arguments
from blockcur_dask.cli.terminal import Command, Group, examples, one_line, show, show_warning

# `blockcur pca`.


@click.command(
    cls=Command,
    epilog=examples(
        "blockcur pca sst.nc -k 5 --weights coslat --out eofs.nc",
        "blockcur pca people.bed -k 10 --scale --missing mean --scores pcs.csv",
    ),
)
@click.argument("source", nargs=-1, required=True)
@click.option("--n-components", "-k", type=int, required=True, help="How many components.")
@flags.preprocessing
@click.option(
    "--passes",
    type=int,
    help="Iterate for at most so many reads; 0 is a first look. "
    "[default: exact if one side is short, else up to 4]",
)
@click.option(
    "--missing",
    type=click.Choice(["raise", "mean"]),
    help="What to do with scattered NaN. [default: raise]",
)
@click.option("--seed", type=int, help="By default one is drawn and reported.")
@click.option("--index", metavar="PATH", help="An index that is not beside its matrix.")
@click.option("--no-index", is_flag=True, help="Sample rows from the matrix itself.")
@flags.trust_index
@click.option("--out", metavar="PATH", help="Save the result here, as .nc or .zarr.")
@click.option("--scores", metavar="FILE", help="Write the scores here, as CSV.")
@flags.overwrite
@flags.reading
@flags.running
def pca(
    source: tuple[str, ...],
    out: str | None,
    scores: str | None,
    overwrite: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Find the principal components (EOFs) of SOURCE. It centres by default."""
    from blockcur_dask.cli.outputs import Outputs, open_source, summary

    arguments = flags.library_arguments(given)
    outputs = Outputs.checked(out, scores, overwrite)
    with flags.cluster(given):
        opened, origins = open_source(source, arguments)
        outputs.protect(origins)
        found = bc.pca(opened, **arguments)
        outputs.write(found, origins)
    show(summary(found, out, scores), as_json)


# `blockcur transform`.


@click.command(
    cls=Command,
    epilog=examples(
        "blockcur transform eofs.nc sst_2025.nc --scores 2025.csv",
        "blockcur transform panel.zarr study.bed --scores study.csv",
    ),
)
@click.argument("result")
@click.argument("source", nargs=-1, required=True)
@click.option(
    "--missing",
    type=click.Choice(["raise", "mean", "fit"]),
    help="What to do with scattered NaN: fit uses the observed entries. [default: fit]",
)
@click.option("--scores", metavar="FILE", help="Write the scores here, as CSV.")
@click.option("--out", metavar="FILE", help="The same as --scores. One of the two is required.")
@flags.overwrite
@flags.reading
@flags.running
def transform(
    result: str,
    source: tuple[str, ...],
    scores: str | None,
    out: str | None,
    overwrite: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Project the rows of SOURCE on the components that `blockcur pca` saved in RESULT."""
    from blockcur_dask.api.components import PCA
    from blockcur_dask.api.functions import load
    from blockcur_dask.cli.outputs import Outputs, open_source
    from blockcur_dask.components.model import labels_or_numbers
    from blockcur_dask.components.projecting import projected
    from blockcur_dask.display.text import counted
    from blockcur_dask.errors import InputError
    from blockcur_dask.execution.engine import engine_for
    from blockcur_dask.storage.origins import Origins
    from blockcur_dask.storage.place import Place

    path = scores if out is None else out
    if path is None or None not in (scores, out):
        raise click.UsageError("Name the file for the scores once, with --scores or --out.")
    arguments = flags.library_arguments(given)
    outputs = Outputs.checked(None, path, overwrite, "--scores" if out is None else "--out")
    saved = load(result, storage_options=arguments.get("storage_options"))
    if not isinstance(saved, PCA):
        raise InputError(
            f"{Place.of(result)} is a decomposition, not principal components. Save those with "
            "`blockcur pca --out`."
        )
    model = saved._model
    labels = labels_or_numbers(model)
    with flags.cluster(given), engine_for(None, arguments.get("progress")) as engine:
        opened, origins = open_source(source, arguments, labels, model.report.settings)
        origins |= Origins.at(Place.of(result)) | model.origins.still_there()
        outputs.protect(origins)
        reading = {key: arguments.get(key) for key in ("variable", "sample_dims", "na_values")}
        values, new = projected(model, opened, arguments.get("missing"), engine, **reading)
    outputs.write_scores(values, new.labels, origins)
    text = f"Wrote the scores of {counted(len(values), 'row')} to {one_line(path)}"
    show((text, {"shape": values.shape, "scores": path}), as_json)


# The `blockcur` command. It imports the library only once a command runs, to start quickly.


_SOURCE = click.argument("source", nargs=-1, required=True)
_OF_A_ROW = ("row", "compare")


def _one(sources: tuple[str, ...]) -> Any:
    return sources[0] if len(sources) == 1 else list(sources)


@click.group(
    cls=Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "blockcur demo",
        "blockcur ingest sst.nc sst.zarr",
        "blockcur decompose sst.zarr --center --tol 0.2 --out cur.zarr",
        "blockcur plot cur.zarr --out blocks.png",
        "blockcur decompose --help",
    ),
)
@click.version_option(bc.__version__, prog_name="blockcur")
def command() -> None:
    """Block CUR decomposition of matrices that do not fit in memory."""


def _subcommand(*shown: str) -> flags.Decorator:
    return command.command(cls=Command, epilog=examples(*shown))


@_subcommand(
    "blockcur decompose data.csv --rank 5",
    "blockcur decompose sst.zarr --center --weights coslat --tol 0.2 --out cur.zarr",
    "blockcur decompose air.csv --groups stations.csv --costs costs.csv --max-cost 9",
    "blockcur decompose big.zarr --n-rows 100 --n-blocks 8 --workers 4 --json",
)
@_SOURCE
@flags.method
@flags.preprocessing
@flags.groups
@click.option("--out", metavar="PATH", help="Save the result here, as a Zarr group.")
@click.option("--exact-error", is_flag=True, help="Also measure the error, in one more pass.")
@flags.overwrite
@flags.source
@flags.running
def decompose(
    source: tuple[str, ...],
    out: str | None,
    exact_error: bool,
    overwrite: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Approximate SOURCE by some of its rows and some blocks of its columns.

    SOURCE is a Zarr store, a URL, a file, or several NetCDF files to join along time.
    """
    from blockcur_dask.cli.outputs import open_source
    from blockcur_dask.cli.summaries import of_result
    from blockcur_dask.storage.guard import check_destination, protect_source
    from blockcur_dask.storage.place import Place

    arguments = library_arguments(given)
    reading = {k: arguments[k] for k in ("storage_options", "progress") if k in arguments}
    destination = None
    if out is not None:
        destination = check_destination(Place.of(out, arguments.get("storage_options")), overwrite)
    with cluster(given):
        opened, origins = open_source(source, arguments)
        if destination is not None:
            protect_source(destination, origins, "result")
        cur = bc.decompose(opened, **arguments)
        if out is not None:
            cur.save(out, overwrite=overwrite, **reading)
        text = arguments.get("read_options")
        error = cur.error(_one(source), read_options=text, **reading) if exact_error else None
        show(of_result(cur, error, out), as_json)


@_subcommand(
    "blockcur plan big.zarr --rank 20", "blockcur plan big.zarr --tol 0.1 --memory-limit 4GB"
)
@_SOURCE
@flags.method
@flags.preprocessing
@flags.groups
@flags.source
@flags.running
def plan(source: tuple[str, ...], as_json: bool, **given: Any) -> None:
    """Show the reads and memory that decomposing SOURCE would take."""
    arguments = library_arguments(given)
    with cluster(given):
        found = bc.plan(_one(source), **arguments)
    show((repr(found), found.to_dict()), as_json)


@_subcommand(
    "blockcur ingest data.csv data.zarr --block-size 100",
    "blockcur ingest sst_*.nc sst.zarr --block-size latitude=6,longitude=12",
    "blockcur ingest sst_2026-11.nc sst.zarr --append",
)
@click.argument("source", nargs=-1, metavar="SOURCE...")
@click.argument("store")
@flags.groups
@click.option("--append", is_flag=True, help="Add the rows of SOURCE to those in STORE.")
@flags.indexing
@flags.overwrite
@flags.source
@flags.running
def ingest(source: tuple[str, ...], store: str, as_json: bool, **given: Any) -> None:
    """Copy SOURCE to STORE, in blocks and with a row index.

    If it is interrupted, run it again to resume.
    """
    from blockcur_dask.cli.summaries import of_stored

    if not source:
        raise click.UsageError("Missing argument 'STORE', where the copy goes.")
    arguments = library_arguments(given)
    with cluster(given):
        bc.ingest(_one(source), store, **arguments)
    show(of_stored(store, {"storage_options": arguments.get("storage_options")}), as_json)


@_subcommand(
    "blockcur index big.zarr",
    "blockcur index big.zarr --update",
    "blockcur index big.zarr --check",
    "blockcur index s3://bucket/big.zarr --path big-index",
)
@_SOURCE
@click.option("--path", "--out", metavar="PATH", help="Where the index is. [default: beside it]")
@click.option("--check", is_flag=True, help="Compare the existing index with the matrix, in full.")
@click.option("--update", is_flag=True, help="Take in the rows that were appended since.")
@flags.indexing
@flags.overwrite
@flags.source
@flags.running
def index(source: tuple[str, ...], check: bool, as_json: bool, **given: Any) -> None:
    """Index SOURCE, so that later runs read a few percent of it.

    One pass stores a sample of the rows, and a summary that gives means and error estimates.
    """
    arguments = library_arguments(given)
    if check and arguments["update"]:
        raise click.UsageError("--check takes in no rows, and --update does. Run one at a time.")
    with cluster(given):
        if check:
            building = ("index_rows", "seed", "overwrite", "update")
            bc.check_index(
                _one(source), **{k: v for k, v in arguments.items() if k not in building}
            )
            show(("The index matches its matrix.", {"matches": True}), as_json)
        else:
            where = bc.build_index(_one(source), **arguments)
            show((f"Wrote the index to {one_line(where)}", {"index": where}), as_json)


@_subcommand("blockcur info cur.zarr", "blockcur info sst.nc --variable sst --json")
@click.argument("path")
@flags.source
@flags.as_json
def info(path: str, as_json: bool, **given: Any) -> None:
    """Describe a saved result, an index, or any source."""
    from blockcur_dask.cli.summaries import of_stored

    show(of_stored(path, library_arguments(given)), as_json)


@_subcommand(
    "blockcur plot cur.zarr --out blocks.png",
    "blockcur plot cur.zarr --kind block-errors --out errors.svg",
    "blockcur plot cur.zarr --kind compare --row 1998-01 --source sst.zarr --out 1998.png",
)
@click.argument("result")
@click.option(
    "--kind",
    type=click.Choice(["scores", "block-errors", "chunks", "spectrum", "error", *_OF_A_ROW]),
    metavar="KIND",
    help="scores, block-errors, chunks, spectrum, error, row or compare. "
    "[default: scores, or row with --row]",
)
@click.option("--out", metavar="FILE", required=True, help="A .png, .svg or .pdf file.")
@flags.row
@click.option("--source", multiple=True, help="The matrix, to show all of a row that is not in R.")
@flags.overwrite
@click.option("--variable", help="Which array of --source. [default: the one decomposed]")
@flags.storage_options
def plot(
    result: str,
    kind: str | None,
    out: str,
    row: Any,
    source: tuple[str, ...],
    overwrite: bool,
    **given: Any,
) -> None:
    """Draw a figure of RESULT, which `blockcur decompose --out` saved."""
    kind = kind or ("scores" if row is None else "row")
    if kind in _OF_A_ROW and row is None:
        raise click.UsageError(f"--kind {kind} needs --row, the row's number or label.")
    if kind not in _OF_A_ROW and (row is not None or source):
        raise click.UsageError("--row and --source go with --kind compare or --kind row only.")
    from blockcur_dask.cli.outputs import write_plot

    arguments = library_arguments(given)
    write_plot(result, kind, out, overwrite, row, source, arguments)
    click.echo(f"Wrote {one_line(out)}")


@_subcommand("blockcur demo --out demo")
@click.option("--out", metavar="FOLDER", help="Keep the matrix and the result in this folder.")
@flags.overwrite
@flags.as_json
def demo(out: str | None, overwrite: bool, as_json: bool) -> None:
    """Ingest and decompose 240 years of Met Office air temperatures."""
    from blockcur_dask.cli.summaries import run_demo

    show(run_demo(out, overwrite), as_json)


command.add_command(pca)
command.add_command(transform)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Every failure that a user can mend is one line and a non-zero exit."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", bc.BlockCURWarning)
        warnings.showwarning = show_warning
        try:
            sys.exit(command.main(arguments, "blockcur", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(2)
        except click.ClickException as error:
            page = getattr(getattr(error, "ctx", None), "command_path", "blockcur")
            message = f"{error.format_message()} See {page} --help."
            status = error.exit_code
        except click.Abort:
            message = "interrupted."
            status = 130
        except (bc.BlockCURError, OSError) as error:
            message = str(error)
            status = 1
    click.echo(f"error: {one_line(message)}", err=True)
    sys.exit(status)
