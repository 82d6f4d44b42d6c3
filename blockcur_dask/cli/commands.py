"""The `blockcur` command. It imports the library only once a command runs, to start quickly."""

import os
import sys
import warnings
from typing import Any

import click

import blockcur_dask as bc
from blockcur_dask.cli import flags
from blockcur_dask.cli.flags import cluster, library_arguments
from blockcur_dask.cli.terminal import Command, Group, examples, one_line, show, show_warning
from blockcur_dask.errors import InputError

_SOURCE = click.argument("source", nargs=-1, required=True)
_OF_A_ROW = ("row", "compare")


def _reading(arguments: dict[str, Any]) -> dict[str, Any]:
    """What still applies to a source that has been opened."""
    return {key: arguments.get(key) for key in ("variable", "sample_dims", "na_values")}


def _one(sources: tuple[str, ...]) -> Any:
    return sources[0] if len(sources) == 1 else list(sources)


@click.group(
    cls=Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "blockcur demo",
        "blockcur design sst.nc --n-blocks 10 --out sites.zarr --table sites.csv",
        "blockcur complete sites.zarr readings.nc --out fields.nc",
        "blockcur ingest sst.nc sst.zarr",
        "blockcur decompose sst.zarr --center --tol 0.2 --out cur.zarr",
        "blockcur plot cur.zarr --out blocks.png",
        "blockcur decompose --help",
    ),
)
@click.version_option(bc.__version__, prog_name="blockcur")
def command() -> None:
    """What to measure, Block CUR and PCA, for matrices that do not fit in memory."""


def _subcommand(*shown: str) -> flags.Decorator:
    return command.command(cls=Command, epilog=examples(*shown))


@_subcommand(
    "blockcur design stations.csv --tol 0.2 --table chosen.csv",
    "blockcur design air.nc --n-blocks 8 --blocks lat=45,lon=250 --out sites.zarr",
    "blockcur design air.nc --costs costs.nc --max-cost 9 --noise 0.1 --check-on 2025.nc",
    "blockcur design big.zarr --n-blocks 50 --plan",
)
@_SOURCE
@flags.design
@flags.preprocessing
@flags.groups
@click.option("--out", metavar="PATH", help="Save the design here, as a Zarr group.")
@click.option("--table", metavar="FILE.csv", help="Write a line for each block, with its errors.")
@click.option(
    "--check-on",
    multiple=True,
    metavar="SOURCE",
    help="Also measure the error on these whole rows, which SOURCE should not hold.",
)
@click.option("--plan", is_flag=True, help="Only show the reads and memory that it would take.")
@flags.overwrite
@flags.block_size("single columns, or an ingested store's blocks")
@flags.reading
@flags.running
def design(
    source: tuple[str, ...],
    out: str | None,
    table: str | None,
    check_on: tuple[str, ...],
    plan: bool,
    overwrite: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Choose what to measure of SOURCE's columns, and learn the rest of each row from that.

    It centres by default. `blockcur complete` takes what --out saves.
    """
    from blockcur_dask.cli.outputs import Output, open_source, with_blocks
    from blockcur_dask.cli.summaries import of_design
    from blockcur_dask.storage.guard import check_destination, protect_source
    from blockcur_dask.storage.origins import Origins
    from blockcur_dask.storage.place import Place

    arguments = library_arguments(given)
    options = arguments.get("storage_options")
    destination = None if out is None else check_destination(Place.of(out, options), overwrite)
    listing = None
    if table is not None:
        listing = Output.checked("--table", table, overwrite, endings=[".csv"])
    with cluster(given):
        opened, origins = open_source(source, arguments)
        arguments = with_blocks(arguments, opened)
        if isinstance(costs := arguments.get("costs"), list) and len(costs) == 1:
            unpriced: dict[str, Any] = {**arguments, "costs": None, "max_cost": None}
            arguments["costs"] = costs * bc.plan_design(opened, **unpriced).block_count
        if plan:
            planned = bc.plan_design(opened, **arguments)
            show((repr(planned), planned.to_dict()), as_json)
            return
        if check_on:
            held_out, others = open_source(check_on, arguments)
            origins |= others
        sides = [arguments.get(name) for name in ("costs", "noise", "groups", "target")]
        files = [
            each
            for each in sides
            if isinstance(each, str) and os.path.exists(os.path.expanduser(each))
        ]
        origins |= Origins.at(*map(Place.of, files))
        if destination is not None:
            protect_source(destination, origins, "design")
        if listing is not None:
            listing.protect(origins)
        found = bc.design(opened, **arguments)
        if out is not None:
            progress = arguments.get("progress")
            found.save(out, overwrite=overwrite, storage_options=options, progress=progress)
        if listing is not None:
            listing.write_table(found.table(), origins)
        checked = found.error(held_out, **_reading(arguments)) if check_on else None
        show(of_design(found, checked, out, table), as_json)


@_subcommand(
    "blockcur complete sites.zarr readings.csv --out whole.csv",
    "blockcur complete sites.zarr readings.nc --interval 0.9 --out fields.nc",
)
@click.argument("result")
@click.argument("new", nargs=-1, required=True)
@click.option("--out", metavar="FILE", required=True, help="A .csv or .nc file, or a .zarr store.")
@click.option(
    "--interval",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Also write a design's low and high bounds at this level, such as 0.9.",
)
@flags.overwrite
@flags.reading
@flags.running
def complete(
    result: str,
    new: tuple[str, ...],
    out: str,
    interval: float | None,
    overwrite: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Write whole rows from the readings in NEW, by the design or decomposition in RESULT.

    Columns are matched by label. A gap is a reading that failed.
    """
    from blockcur_dask.cli.outputs import Output, completed_rows, open_source, origins_of
    from blockcur_dask.display.text import counted
    from blockcur_dask.storage.place import Place

    arguments = library_arguments(given)
    options = arguments.get("storage_options")
    output = Output.checked("--out", out, overwrite, options)
    with cluster(given):
        saved = bc.load(result, storage_options=options)
        if isinstance(saved, bc.PCA):
            raise InputError(
                f"{Place.of(result)} holds principal components, which `blockcur transform` takes. "
                "Give what `blockcur design` or `blockcur decompose` saved."
            )
        if interval is not None and not isinstance(saved, bc.Design):
            raise InputError(
                f"{Place.of(result)} is a decomposition, which has no intervals. Leave out "
                "--interval, or make a design with `blockcur design`."
            )
        labels = saved._result.labels_or_bare
        opened, origins = open_source(new, arguments, labels, saved.report.settings)
        origins |= origins_of(result, saved)
        output.protect(origins)
        rows = completed_rows(saved, opened, interval, _reading(arguments))
        output.write(rows, origins)
    text = f"Wrote {counted(rows.count, 'whole row')} to {one_line(out)}"
    facts = {"rows": rows.count, "variables": list(rows.arrays), "out": str(output.place)}
    show((text, facts), as_json)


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
    from blockcur_dask.cli.outputs import open_source, with_blocks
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
        cur = bc.decompose(opened, **with_blocks(arguments, opened))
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
    from blockcur_dask.cli.outputs import open_source, with_blocks

    arguments = library_arguments(given)
    with cluster(given):
        opened, _ = open_source(source, arguments)
        found = bc.plan(opened, **with_blocks(arguments, opened))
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
    """Describe a saved design or result, an index, or any source."""
    from blockcur_dask.cli.summaries import of_stored

    show(of_stored(path, library_arguments(given)), as_json)


@_subcommand(
    "blockcur plot sites.zarr --kind uncertainty --out map.png",
    "blockcur plot cur.zarr --out blocks.png",
    "blockcur plot cur.zarr --kind block-errors --out errors.svg",
    "blockcur plot cur.zarr --kind compare --row 1998-01 --source sst.zarr --out 1998.png",
)
@click.argument("result")
@click.option(
    "--kind",
    type=click.Choice(sorted({*flags.DESIGN_PLOTS, *flags.CUR_PLOTS})),
    metavar="KIND",
    help=f"Of a design: {', '.join(flags.DESIGN_PLOTS)}. Of a decomposition: "
    f"{', '.join(flags.CUR_PLOTS)}. [default: the first; with --row, compare or row]",
)
@click.option("--out", metavar="FILE", required=True, help="A .png, .svg or .pdf file.")
@flags.row
@click.option("--source", multiple=True, help="The matrix that holds the row, unless R does.")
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
    """Draw a figure of RESULT, a saved design or decomposition."""
    if kind in _OF_A_ROW and row is None:
        raise click.UsageError(f"--kind {kind} needs --row, the row's number or label.")
    is_of_a_row = row is not None if kind is None else kind in _OF_A_ROW
    if not is_of_a_row and (row is not None or source):
        raise click.UsageError("--row and --source go with --kind compare or --kind row only.")
    from blockcur_dask.cli.outputs import write_plot

    arguments = library_arguments(given)
    write_plot(result, kind, out, overwrite, row, source, arguments)
    click.echo(f"Wrote {one_line(out)}")


@_subcommand("blockcur demo --out demo")
@click.option("--out", metavar="FOLDER", help="Keep the matrix and the results in this folder.")
@flags.overwrite
@flags.as_json
def demo(out: str | None, overwrite: bool, as_json: bool) -> None:
    """Choose sites for, and decompose, 240 years of Met Office air temperatures."""
    from blockcur_dask.cli.summaries import run_demo

    show(run_demo(out, overwrite), as_json)


@_subcommand(
    "blockcur pca sst.nc -k 5 --weights coslat --out eofs.nc",
    "blockcur pca people.bed -k 10 --scale --missing mean --scores pcs.csv",
)
@_SOURCE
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
@flags.index
@click.option("--out", metavar="PATH", help="Save the result here, as .nc or .zarr.")
@click.option("--scores", metavar="FILE", help="Write the scores here: .csv, .nc or .zarr.")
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
    from blockcur_dask.cli.outputs import Output, local_path, open_source, score_rows
    from blockcur_dask.cli.summaries import of_components
    from blockcur_dask.components import saving
    from blockcur_dask.components.model import labels_or_numbers
    from blockcur_dask.storage.guard import protect_source

    arguments = library_arguments(given)
    path = None if out is None else local_path("--out", out, ".nc", ".zarr")
    destination = None if path is None else saving.checked_destination(path, overwrite)
    output = None if scores is None else Output.checked("--scores", scores, overwrite)
    if destination and output and str(destination) == str(output.place):
        raise click.UsageError("--out and --scores name the same path.")
    with cluster(given):
        opened, origins = open_source(source, arguments)
        if destination is not None:
            protect_source(destination, origins, "components")
        if output is not None:
            output.protect(origins)
        found = bc.pca(opened, **arguments)
        model = found._model
        if path is not None:
            saving.save(model, path, overwrite, None, origins)
        if output is not None:
            output.write(score_rows(model.scores, labels_or_numbers(model)), origins)
    show(of_components(found, out, scores), as_json)


@_subcommand(
    "blockcur transform eofs.nc sst_2025.nc --scores 2025.csv",
    "blockcur transform panel.zarr study.bed --scores study.csv",
)
@click.argument("result")
@_SOURCE
@click.option(
    "--missing",
    type=click.Choice(["raise", "mean", "fit"]),
    help="What to do with scattered NaN: fit uses the observed entries. [default: fit]",
)
@click.option("--scores", metavar="FILE", help="Write the scores here: .csv, .nc or .zarr.")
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
    from blockcur_dask.cli.outputs import Output, open_source, origins_of, score_rows
    from blockcur_dask.components.model import labels_or_numbers
    from blockcur_dask.components.projecting import projected
    from blockcur_dask.display.text import counted
    from blockcur_dask.execution.engine import engine_for
    from blockcur_dask.storage.place import Place

    path = scores if out is None else out
    if path is None or None not in (scores, out):
        raise click.UsageError("Name the file for the scores once, with --scores or --out.")
    arguments = library_arguments(given)
    flag = "--scores" if out is None else "--out"
    output = Output.checked(flag, path, overwrite, arguments.get("storage_options"))
    saved = bc.load(result, storage_options=arguments.get("storage_options"))
    if not isinstance(saved, bc.PCA):
        kind = "decomposition" if isinstance(saved, bc.CUR) else "design"
        raise InputError(
            f"{Place.of(result)} is a {kind}, not principal components. Save those with "
            "`blockcur pca --out`."
        )
    model = saved._model
    labels = labels_or_numbers(model)
    with cluster(given), engine_for(None, arguments.get("progress")) as engine:
        opened, origins = open_source(source, arguments, labels, model.report.settings)
        origins |= origins_of(result, saved)
        output.protect(origins)
        reading = _reading(arguments)
        values, new = projected(model, opened, arguments.get("missing"), engine, **reading)
    output.write(score_rows(values, new.labels), origins)
    text = f"Wrote the scores of {counted(len(values), 'row')} to {one_line(path)}"
    show((text, {"shape": values.shape, "scores": path}), as_json)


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
