import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from werkzeug.wrappers import Request, Response

import blockcur_dask as bc
from tests.helpers import CHUNKS, SCAN, SIZES, A, assert_of, assert_rows_read, assert_same
from tests.s3_server import serving
from tests.support import write_zarr


@dataclass
class Site:
    folder: Path
    url: str = ""
    ranges: bool = True
    listings: bool = False
    flaky: bool = False
    forbidden: bool = False
    seen: Counter = field(default_factory=Counter)

    before: Callable = lambda request: None

    def answer(self, request):
        self.before(request)
        path = self.folder / request.path[1:]
        self.seen[this := (request.path, request.headers.get("Range"))] += 1
        if self.forbidden or (self.flaky and self.seen[this] == 1):
            return Response(status=403 if self.forbidden else 503)
        if path.is_dir() and self.listings:
            names = [each.name + "/" * each.is_dir() for each in path.iterdir()]
            links = "".join(f'<a href="{name}">{name}</a>' for name in names)
            return Response(f"<!DOCTYPE HTML><html>{links}</html>", mimetype="text/html")
        if not path.is_file():
            return Response(status=404)
        response = Response(path.read_bytes())
        response.add_etag()
        size = path.stat().st_size
        return response.make_conditional(request, True, size) if self.ranges else response


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    with serving(Request.application(site.answer)) as site.url:
        yield site


def labelled(path, consolidated):
    array = xr.DataArray(A, coords={"time": np.arange(200), "x": np.arange(240) + 0.5}, name="a")
    array.to_dataset().chunk(x=20).to_zarr(path, consolidated=consolidated)


def test_matrix_index_and_result_with_no_listing(site, anywhere):
    bc.ingest(A, site.folder / "a.zarr", block_size=20)
    cur = bc.decompose(f"{site.url}/a.zarr", **SIZES, index=True)
    assert_same(cur, bc.decompose(site.folder / "a.zarr", **SIZES))
    cur.save(site.folder / "result")
    assert_of(bc.load(f"{site.url}/result"), A)
    with pytest.raises(bc.BlockCURError, match="read-only"):
        cur.save(f"{site.url}/other")


@pytest.mark.parametrize("ranges", [True, False])
def test_shards_whether_or_not_range_is_honoured(site, ranges):
    site.ranges = ranges
    write_zarr(site.folder / "a.zarr", A, (2, 20), shards=CHUNKS, compressors=None)
    assert_rows_read(f"{site.url}/a.zarr")
    assert any(span for _, span in site.seen)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("found_by", ["consolidated", "listings"])
def test_a_labelled_group_on_a_flaky_server(site, expected, found_by):
    site.listings = found_by == "listings"
    site.flaky = True
    labelled(site.folder / "a.zarr", found_by == "consolidated")
    cur = bc.decompose(f"{site.url}/a.zarr", **SCAN)
    assert_same(cur, expected)
    np.testing.assert_array_equal(cur.column_labels, cur.columns + 0.5)


def test_a_group_that_cannot_be_listed_needs_its_variable(site, expected):
    labelled(site.folder / "a.zarr", False)
    with pytest.raises(bc.BlockCURError, match="variable="):
        bc.decompose(f"{site.url}/a.zarr", **SCAN)
    assert_same(bc.decompose(f"{site.url}/a.zarr", variable="a", **SCAN), expected)


@pytest.mark.parametrize("query", ["", "?signature=dummy-signature"])
def test_a_plain_file_on_a_flaky_server(site, expected, query):
    site.flaky = True
    np.save(site.folder / "a.npy", A)
    cur = bc.decompose(f"{site.url}/a.npy{query}", block_size=20, **SIZES)
    assert_same(cur, expected)
    assert cur.report.source == f"{site.url}/a.npy"


@pytest.mark.parametrize("name", ["nothing.npy", "folder"])
def test_a_url_that_holds_no_data(site, name):
    site.listings = True
    (site.folder / "folder").mkdir()
    with pytest.raises(FileNotFoundError, match=f"no Zarr store or data file at {site.url}/{name}"):
        bc.decompose(f"{site.url}/{name}")


def test_a_refusal_is_named_without_credentials(site):
    site.forbidden = True
    secret = "dummy-credential"
    for url, options in (
        (f"{site.url}/a.npy?signature={secret}", None),
        (site.url.replace("//", f"//user:{secret}@") + "/a.zarr", None),
        (f"{site.url}/a.zarr", {"headers": {"Authorization": f"Bearer {secret}"}}),
    ):
        with pytest.raises(bc.BlockCURError, match="403") as caught:
            bc.decompose(url, storage_options=options)
        assert secret not in repr(
            (traceback.format_exception(caught.value), caught.value.__context__)
        )
