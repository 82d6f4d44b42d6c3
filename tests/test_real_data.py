"""Public data, through the command, against the field's own readers."""

import json
import re

import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import blockcur_dask as bc
from tests.support import blockcur, dense

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")


def field(variable, lead=1):
    def read(path):
        values = xr.open_dataset(path)[variable].values
        return values.reshape(np.prod(values.shape[:lead]), -1)

    return read


def stored(path):
    values = zarr.open_array(path, mode="r")[:]
    return values.reshape(len(values), -1)


def market(path):
    return scipy.io.mmread(path).toarray()


SOURCES = [
    *(
        (f"matrices/{name}.npz", "", lambda path: np.load(path)["A"])
        for name in ("arcene", "eda_films", "eda_films_phasic", "air_a1b")
    ),
    ("matrices/hapmap3.npz", "--na-values none", lambda path: np.load(path)["A"]),
    ("files/A1B_north_america.nc", "", field("air_temperature")),
    ("files/ostia_monthly.nc", "", field("surface_temperature")),
    ("files/sst_ndjfm_anom.nc", "", field("sst")),
    ("files/eraint_uvz.nc", "--variable u --sample-dims month,level,latitude", field("u", 3)),
    ("files/arcene_train.data", "", np.loadtxt),
    ("files/bcsstk13.mtx", "", market),
    ("files/cryg2500.mtx", "", market),
    ("zarr/v2_fortran_blosc.zarr", "", stored),
    ("zarr/v3_sharded_8x8.zarr", "", stored),
    ("zarr/v3_sharded_ragged.zarr", "", stored),
    ("zarr/v3_shard_index_first.zarr", "--sample-dims 0", stored),
]


@pytest.mark.parametrize("name, flags, read", SOURCES, ids=[each[0] for each in SOURCES])
@pytest.mark.parametrize("ingested", [False, True])
def test_decomposes_and_reads_what_others_read(
    data_dir, tmp_path, capsys, name, flags, read, ingested
):
    source = [data_dir / name, *flags.split()]
    A = read(data_dir / name)
    if ingested:
        blockcur(capsys, "ingest", *source, tmp_path / "a.zarr")
        source = [tmp_path / "a.zarr"]
        np.testing.assert_array_equal(stored(source[0]), A)
    options = ("--seed", 0, "--out", tmp_path / "cur", "--exact-error", "--json")
    facts = json.loads(blockcur(capsys, "decompose", *source, *options).out)
    cur = bc.load(tmp_path / "cur")
    np.testing.assert_array_equal(dense(cur.R), A[cur.rows])
    np.testing.assert_array_equal(dense(cur.C), A[:, cur.columns])
    np.testing.assert_array_equal(np.isnan(dense(cur.reconstruct())).ravel(), np.isnan(A).ravel())
    assert facts["error"] < 1.01


@pytest.mark.parametrize("name", ["adata.h5ad", "adata.zarr.zip"])
def test_anndata_without_a_matrix_is_refused(data_dir, capsys, name):
    assert "annotations" in blockcur(capsys, "decompose", data_dir / "files" / name, status=1).err


@pytest.mark.filterwarnings("ignore::blockcur_dask.BlockCURWarning")
def test_every_file_decomposes_with_at_most_the_options_that_its_errors_name(data_dir):
    folder = data_dir / "files"
    paths = [*folder.iterdir(), *(folder / "10x").iterdir()]
    without_a_matrix = {"10x", "adata.h5ad", "adata.zarr.zip"}
    answers = {"sample_dims": ("month", "level", "latitude"), "missing": "mean"}
    gap_codes = {"pine_snps_100_500.csv": -9}

    def decomposed(path, **options):
        try:
            return bc.decompose(path, seed=0, progress=False, **options)
        except bc.BlockCURError as error:
            named = re.search(r"(variable|sample_dims|missing|na_values)=(?:'(.+?)')?", str(error))
            if named is None or named[1] in options:
                raise
            if named[1] == "na_values":  # Of any other file, that would be a false refusal.
                return decomposed(path, **options, na_values=gap_codes[path.name])
            return decomposed(path, **options, **{named[1]: named[2] or answers[named[1]]})

    errors = {p.name: decomposed(p).error_estimate for p in paths if p.name not in without_a_matrix}
    assert len(errors) >= 17
    assert all(error is None or np.isfinite(error) for error in errors.values()), errors


def test_arcene_where_algorithm_1_is_worse_than_zero(data_dir):
    A = np.load(data_dir / "matrices/arcene.npz")["A"]
    sizes = {"n_rows": 60, "n_blocks": 5, "block_size": 12}
    errors = [bc.decompose(A, seed=seed, **sizes).error(A) for seed in range(5)]
    assert np.median(errors) < 0.234 and max(errors) < 0.25
