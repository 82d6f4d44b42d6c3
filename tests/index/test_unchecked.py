"""An index is checked wherever its matrix's store allows, and otherwise says that it was not."""

import numpy as np
import pytest
import zarr
from zarr.storage import MemoryStore

import blockcur_dask as bc
from tests.helpers import CHUNKS, SIZES, A, OpaqueStore, assert_of
from tests.storage.records.test_guard import OwnLocalStore, in_directory, through_obstore
from tests.support import write_zarr


class SizedStore(OpaqueStore):
    async def getsize(self, key):
        return await self.inner.getsize(key)


@pytest.mark.parametrize("store_at", [OwnLocalStore, in_directory, through_obstore, SizedStore])
def test_an_edit_behind_a_store_object_is_refused(tmp_path, store_at):
    path = write_zarr(tmp_path / "a.zarr", A, CHUNKS)
    index = bc.build_index(store_at(path), tmp_path / "index")
    assert_of(bc.decompose(store_at(path), **SIZES, index=index), A)
    zarr.open_array(path)[:, :20] = 1
    with pytest.raises(bc.BlockCURError, match="chunk c/0/0 was rewritten"):
        bc.plan(store_at(path), **SIZES, index=index)


def test_an_edit_in_memory_that_keeps_every_size_is_noticed(tmp_path):
    store = write_zarr(MemoryStore(), A, CHUNKS, compressors=None)
    index = bc.build_index(store, tmp_path / "index")
    assert bc.plan(store, **SIZES, index=index).index == index
    zarr.open_array(store)[0, 0] = 1
    with pytest.warns(bc.BlockCURWarning, match="may not match"):
        bc.plan(store, **SIZES, index=index)


@pytest.mark.parametrize("store_at", [OpaqueStore, SizedStore])
def test_a_store_that_shows_no_change_earns_a_warning(tmp_path, store_at):
    path = write_zarr(tmp_path / "a.zarr", A, CHUNKS, compressors=None)
    index = bc.build_index(store_at(path), tmp_path / "index")
    with pytest.warns(bc.BlockCURWarning, match="could not be checked"):
        assert_of(bc.decompose(store_at(path), **SIZES, index=index), A)
    bc.check_index(store_at(path), index)


def test_a_note_does_for_an_ingested_matrix_or_an_array_in_memory(tmp_path):
    bc.ingest(A, tmp_path / "a.zarr")
    index = bc.build_index(A, tmp_path / "index")

    def is_noted(source, **options):
        notes = bc.decompose(source, **SIZES, **options).report.notes
        return any("could not be checked" in note for note in notes)

    assert is_noted(OpaqueStore(tmp_path / "a.zarr"))
    assert is_noted(A, index=index)
    assert not is_noted(tmp_path / "a.zarr")


def test_a_downloaded_file_is_compared_with_its_index(tmp_path):
    url = f"simplecache::file://{tmp_path}/a.npy"
    np.save(tmp_path / "a.npy", A)
    index = bc.build_index(url, tmp_path / "index")
    assert_of(bc.decompose(url, **SIZES, index=index), A)
    np.save(tmp_path / "a.npy", -A)
    with pytest.raises(bc.BlockCURError, match="content has changed"):
        bc.plan(url, **SIZES, index=index)
