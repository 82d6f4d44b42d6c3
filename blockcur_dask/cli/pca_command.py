"""`blockcur pca`."""

from typing import Any

import click

import blockcur_dask as bc
from blockcur_dask.cli import flags
from blockcur_dask.cli.help_pages import Command, examples
from blockcur_dask.display.printing import show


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
    from blockcur_dask.cli.inputs import open_source
    from blockcur_dask.cli.pca_output import Outputs, summary

    arguments = flags.library_arguments(given)
    outputs = Outputs.checked(out, scores, overwrite)
    with flags.cluster(given):
        opened, origins = open_source(source, arguments)
        outputs.protect(origins)
        found = bc.pca(opened, **arguments)
        outputs.write(found, origins)
    show(summary(found, out, scores), as_json)
