"""`blockcur transform`."""

from typing import Any

import click

from blockcur_dask.cli import flags
from blockcur_dask.cli.help_pages import Command, examples
from blockcur_dask.display.printing import one_line, show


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
    from blockcur_dask.cli.inputs import open_source
    from blockcur_dask.cli.pca_output import Outputs
    from blockcur_dask.components.labelling import labels_or_numbers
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
