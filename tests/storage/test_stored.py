"""Our chunk reader against zarr-python's."""

import json

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

from blockcur_dask.errors import StorageError
from blockcur_dask.readers.blocking import open_matrix
from blockcur_dask.storage.place import Place
from blockcur_dask.storage.records import LargeArray
from blockcur_dask.storage.stored_array import stored_matrix
from tests.support import low_rank

A = low_rank(23, 31, 5, dtype="f4")


def read(matrix, rows, columns):
    return matrix.reader.request(rows, columns).call().values


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": None},
        {"compressors": [GzipCodec(), Crc32cCodec()]},
        {"compressors": [Crc32cCodec(), BloscCodec()]},
        {"filters": TransposeCodec(order=(1, 0)), "serializer": BytesCodec(endian="big")},
        {"compressors": {"name": "numcodecs.lz4", "configuration": {}}},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}},
        {"shards": (10, 8)},
        {"shards": {"shape": (15, 12), "index_location": "start"}},
        {"shards": (10, 8), "compressors": {"name": "numcodecs.zlib", "configuration": {}}},
        {"shards": (10, 8), "filters": TransposeCodec(order=(1, 0))},
        {"shards": (10, 8), "serializer": BytesCodec(endian="big")},
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F", "compressors": numcodecs.Blosc(), "dtype": ">f4"},
        {"zarr_format": 2, "compressors": numcodecs.BZ2(), "filters": [numcodecs.Shuffle(4)]},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"fill_value": 7.0},
    ],
)
def test_reads_what_zarr_reads(tmp_path, options):
    array = zarr.create_array(tmp_path, shape=A.shape, chunks=(5, 4), **{"dtype": "f4", **options})
    array[:, 4:] = A[:, 4:]
    matrix = open_matrix(tmp_path)
    expected = array[:]
    np.testing.assert_array_equal(read(matrix, slice(0, 23), slice(0, 31)), expected)
    rows = np.array([0, 1, 7, 22])
    columns = np.array([2, 5, 6, 30])
    np.testing.assert_array_equal(read(matrix, rows, columns), expected[rows][:, columns])
    np.testing.assert_array_equal(read(matrix, rows, slice(4, 31)), A[rows, 4:])


@pytest.mark.parametrize("rows", [slice(0, 23), np.array([1, 11, 12, 22])])
def test_damage_among_small_chunks_names_their_shard(tmp_path, rows):
    zarr.create_array(tmp_path, data=A, chunks=(5, 4), shards=(10, 8))
    shard = tmp_path / "c/1/2"
    shard.write_bytes(b"rot!" + shard.read_bytes()[4:])
    with pytest.raises(StorageError, match="c/1/2"):
        read(open_matrix(tmp_path), rows, slice(0, 31))


@pytest.mark.parametrize("sample_dims", [(0,), (1,), (2, 0)])
@pytest.mark.parametrize("shards", [None, (4, 6, 4)])
def test_any_dimensions_can_be_the_rows(tmp_path, sample_dims, shards):
    cube = np.arange(5 * 7 * 9).reshape(5, 7, 9)
    zarr.create_array(tmp_path, data=cube, chunks=(2, 3, 4), shards=shards)
    matrix = open_matrix(tmp_path, sample_dims=sample_dims)
    m, n = matrix.shape
    expected = np.moveaxis(cube, sample_dims, range(len(sample_dims))).reshape(m, n)
    got = read(matrix, slice(0, m), slice(0, n))
    np.testing.assert_array_equal(got, expected[:, matrix.user_columns(np.arange(n))])


def test_pickled_chunks_are_never_loaded(tmp_path):
    filters = [numcodecs.Pickle()]
    zarr.create_array(
        tmp_path, shape=(4, 4), chunks=(2, 2), dtype="f8", zarr_format=2, filters=filters
    )
    with pytest.raises(ValueError, match="pickle"):
        open_matrix(tmp_path)


def large_chunk(path, compressors, rows=1100):
    """One chunk of over 4 MiB."""
    data = np.random.default_rng(0).random((rows, 1000), "f4")
    zarr.create_array(path, data=data, chunks=data.shape, compressors=compressors)
    return data


LARGE = [None, ZstdCodec(), ZstdCodec(level=9), BloscCodec(), [Crc32cCodec(), ZstdCodec()]]


def test_a_large_shard_is_read_whole_or_in_part(tmp_path):
    data = np.random.default_rng(0).random((1200, 1000))
    zarr.create_array(tmp_path / "a", data=data, chunks=(100, 1000), shards=data.shape)
    matrix = open_matrix(tmp_path / "a", block_size=100)
    for rows in (slice(0, 1200), slice(100, 900)):
        np.testing.assert_array_equal(read(matrix, rows, slice(0, 1000)), data[rows])


@pytest.mark.parametrize("compressors", LARGE)
def test_a_large_chunk_is_read_whole_or_refused(tmp_path, compressors):
    data = large_chunk(tmp_path / "a", compressors)
    matrix = open_matrix(tmp_path / "a", block_size=100)
    chunk = tmp_path / "a/c/0/0"
    np.testing.assert_array_equal(read(matrix, slice(0, 1100), slice(0, 1000)), data)

    large_chunk(tmp_path / "shorter", compressors, rows=1099)
    for wrong in (chunk.read_bytes()[:-9], (tmp_path / "shorter/c/0/0").read_bytes()):
        chunk.write_bytes(wrong)
        with pytest.raises(StorageError, match="c/0/0"):
            read(matrix, slice(0, 1100), slice(0, 1000))


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i4", "u8", "f2", "f4", "f8", "c8", "c16"])
def test_our_arrays_open_without_their_metadata_as_with_it(tmp_path, dtype):
    data = (abs(A) * 9).astype(dtype)
    array = LargeArray("values", A.shape, (10, 8), data.dtype)
    array.create(zarr.storage.LocalStore(tmp_path))
    written = zarr.open_array(tmp_path / "values")
    written.with_config({"write_empty_chunks": True})[:] = data
    opened = array.opened(Place.of(tmp_path, None))
    assert opened.metadata.to_dict() == written.metadata.to_dict()
    np.testing.assert_array_equal(read(stored_matrix(opened), slice(0, 23), slice(0, 31)), data)


@pytest.mark.parametrize("field", ["attributes", "chunk_grid", "codecs", "shape", "zarr_format"])
def test_metadata_of_the_wrong_form_is_named(tmp_path, field):
    zarr.create_array(tmp_path, data=A, chunks=(10, 8))
    file = tmp_path / "zarr.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), field: "wrong"}))
    with pytest.raises(StorageError, match=r"is damaged|Could not open"):
        open_matrix(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": ZstdCodec(checksum=True)},
        {"filters": TransposeCodec(order=(1, 0)), "serializer": BytesCodec(endian="big")},
        {"shards": (4096, 512)},
        {"zarr_format": 2, "order": "F", "compressors": numcodecs.Zstd()},
    ],
)
def test_large_chunks_that_are_mostly_padding(tmp_path, options):
    values = low_rank(2048 + 70, 512 + 30, 5, dtype="f4")
    zarr.create_array(tmp_path, data=values, chunks=(2048, 512), **options)
    matrix = open_matrix(tmp_path)
    np.testing.assert_array_equal(read(matrix, slice(0, 2118), slice(0, 542)), values)
    rows = np.array([3, 2048, 2117])
    np.testing.assert_array_equal(read(matrix, rows, slice(500, 542)), values[rows, 500:])


@pytest.mark.parametrize("fault", ["truncated", "of another shape", "a flipped bit"])
def test_damage_before_a_chunks_padding_is_refused(tmp_path, fault):
    values = np.random.default_rng(0).random((300, 512), dtype="f4")
    codec = ZstdCodec(checksum=fault == "a flipped bit")
    zarr.create_array(tmp_path, data=values, chunks=(2048, 512), compressors=codec)
    path = tmp_path / "c" / "0" / "0"
    data = bytearray(path.read_bytes())
    if fault == "truncated":
        data = data[: len(data) // 2]
    elif fault == "of another shape":
        data = numcodecs.Zstd().encode(np.ones((2048, 513), "f4"))
    else:
        data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(StorageError, match="c/0/0"):
        read(open_matrix(tmp_path, block_size=100), slice(0, 300), slice(0, 512))
