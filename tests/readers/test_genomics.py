import gzip
import sys

import anndata
import bed_reader
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import blockcur_dask as bc
from blockcur_dask.errors import InputError, MissingExtraError, NotFoundError
from blockcur_dask.readers.recognition import find
from tests.support import dense as values_of

COUNTS = np.random.default_rng(0).poisson(1, (12, 30))  # Features by cells.
CELLS = [f"AC{i}-1" for i in range(30)]
GENES = ["NA", *(f"g{i}" for i in range(1, 12))]
TYPES = ["Gene Expression", "Gene Expression", "Antibody Capture"] * 4
IS_GENE = np.array(TYPES) == "Gene Expression"


def labels(found):
    return tuple(list(found.coords[dim].values) for dim in found.dims)


def write_counts(group, counts):
    S = scipy.sparse.csc_array(counts)
    group.update({key: getattr(S, key) for key in ("data", "indices", "indptr", "shape")})
    group["barcodes"] = np.array(CELLS, "S")


def write_folder(folder, features, prefix="", end="", encoding="utf-8"):
    scipy.io.mmwrite(folder / "m.mtx", scipy.sparse.coo_array(COUNTS))
    files = {
        "matrix.mtx": (folder / "m.mtx").read_text(),
        "barcodes.tsv": "\r\n".join(CELLS),
        "features.tsv" if len(features[0]) == 3 else "genes.tsv": "\n".join(
            map("\t".join, features)
        ),
    }
    for name, text in files.items():
        content = text.encode(encoding)
        (folder / f"{prefix}{name}{end}").write_bytes(gzip.compress(content) if end else content)


@pytest.mark.parametrize("form", ["h5", "folder"])
def test_10x_gives_cells_by_features_of_one_type(tmp_path, large, dense, form):
    source = tmp_path
    ids = [f"ENSG{i}" for i in range(12)]
    if form == "folder":
        write_folder(tmp_path, list(zip(ids, GENES, TYPES, strict=True)), "GSM1_", ".gz")
    else:
        with h5py.File(source := tmp_path / "a.h5", "w") as file:
            write_counts(file.create_group("matrix"), COUNTS)
            for key, values in {"id": ids, "name": GENES, "feature_type": TYPES}.items():
                file[f"matrix/features/{key}"] = np.array(values, "S")
    for variable, kept in {None: IS_GENE, "Antibody Capture": ~IS_GENE}.items():
        found = find(source, variable)
        assert_array_equal(dense(found.data), COUNTS[kept].T)
        assert labels(found) == (CELLS, list(np.array(GENES)[kept]))
        assert "Only features of type" in found.notes[-1]


def test_old_10x_hdf5_has_a_matrix_for_each_genome(tmp_path, dense):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for genome, count in {"hg19": 12, "mm10": 5}.items():
            write_counts(file.create_group(genome), COUNTS[:count])
            file[f"{genome}/gene_names"] = np.array(GENES[:count], "S")
    with pytest.raises(InputError, match=r"hg19 \(30 x 12\), mm10 \(30 x 5\)"):
        find(tmp_path / "a.h5")
    found = find(tmp_path / "a.h5", "mm10")
    assert_array_equal(dense(found.data), COUNTS[:5].T)
    assert labels(found) == (CELLS, GENES[:5])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_old_10x_folder_and_its_repeated_symbols(tmp_path, dense, encoding):
    write_folder(tmp_path, [("id", name) for name in [*GENES[:10], "g1", "g1"]], encoding=encoding)
    assert labels(find(tmp_path)) == (CELLS, [*GENES[:10], "g1-1", "g1-2"])
    assert_array_equal(dense(find(tmp_path / "matrix.mtx").data), COUNTS)


@pytest.mark.filterwarnings("ignore:Suffix used")
def test_repeated_symbols_are_told_apart_alike_in_hdf5_and_in_a_folder(tmp_path):
    names = ["A", "B", "A", "A-1", "A", "B", *GENES[6:]]
    write_folder(tmp_path, list(zip(names, names, TYPES, strict=True)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        write_counts(file.create_group("matrix"), COUNTS)
        file["matrix/features/name"] = np.array(names, "S")
        file["matrix/features/feature_type"] = np.array(TYPES, "S")
    expected = anndata.utils.make_index_unique(pd.Index(names))[IS_GENE]
    for source in (tmp_path, tmp_path / "a.h5"):
        assert labels(find(source)) == (CELLS, list(expected))


@pytest.mark.parametrize(("prefix", "end"), [("", ""), ("GSM1_", ".gz")])
def test_atac_peaks_in_a_folder_and_in_hdf5(tmp_path, dense, prefix, end):
    write_folder(tmp_path, [("id", "name")], prefix, end)
    (tmp_path / f"{prefix}genes.tsv{end}").unlink()
    bed = ("# id=run\n" + "".join(f"chr1\t{j}00\t{j}50\n" for j in range(1, 13))).encode()
    (tmp_path / f"{prefix}peaks.bed{end}").write_bytes(gzip.compress(bed) if end else bed)
    peaks = [f"chr1:{j}00-{j}50" for j in range(1, 13)]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        write_counts(file.create_group("matrix"), COUNTS)
        file["matrix/features/name"] = np.array(peaks, "S")
        file["matrix/features/feature_type"] = np.array(["Peaks"] * 12, "S")
    for source in (tmp_path, tmp_path / "a.h5"):
        for variable in (None, "Peaks"):
            found = find(source, variable)
            assert_array_equal(dense(found.data), COUNTS.T)
            assert labels(found) == (CELLS, peaks)


def test_10x_labels_that_do_not_fit_are_refused(tmp_path):
    write_folder(tmp_path, [("id", name) for name in GENES[1:]])
    with pytest.raises(InputError, match=r"genes\.tsv has 11 lines"):
        find(tmp_path)
    (tmp_path / "barcodes.tsv").unlink()
    with pytest.raises(NotFoundError, match=r"no barcodes\.tsv"):
        find(tmp_path)


def test_loom_keeps_genes_as_rows(tmp_path, large, dense):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file.create_dataset("matrix", data=COUNTS, chunks=(4, 8))
        file["layers/spliced"] = 2 * COUNTS
        file["row_attrs/Gene"] = np.array(["TNF&#945;", *GENES[1:]], "S")
        file["col_attrs/batch"] = ["a"] * 30
        file["col_attrs/barcode"] = CELLS
    for variable, expected in {None: COUNTS, "spliced": 2 * COUNTS}.items():
        found = find(tmp_path / "a.loom", variable)
        assert_array_equal(dense(found.data), expected)
        assert labels(found) == (["TNF\N{GREEK SMALL LETTER ALPHA}", *GENES[1:]], CELLS)


def test_the_advice_for_loom_makes_cells_the_rows(tmp_path):
    with h5py.File(path := tmp_path / "a.loom", "w") as file:
        file["matrix"] = COUNTS
        file["row_attrs/Gene"] = np.array(GENES, "S")
        file["col_attrs/CellID"] = np.array(CELLS, "S")
    assert "sample_dims=1" in " ".join(bc.pca(path, 2).report.notes)
    expected = np.linalg.svd(COUNTS.T - COUNTS.T.mean(axis=0), compute_uv=False)[:2]
    np.testing.assert_allclose(bc.pca(path, 2, sample_dims=1).singular_values, expected)
    assert bc.decompose(path, rank=2, sample_dims=1, seed=0).shape == (30, 12)


@pytest.fixture
def genotypes(tmp_path):
    rng = np.random.default_rng(0)
    calls = rng.integers(0, 3, (41, 200)).astype("f4")
    calls[rng.random(calls.shape) < 0.02] = np.nan
    bed_reader.to_bed(tmp_path / "a.b.bed", calls, {"iid": [f"{i:03}" for i in range(41)]})
    return tmp_path / "a.b.bed"


def test_plink_equals_bed_reader(genotypes, dense):
    bed = bed_reader.open_bed(genotypes)
    found = find(genotypes.with_suffix(""))
    calls = bed.read()
    assert_array_equal(dense(found.data), calls, strict=True)
    assert labels(found) == (list(bed.iid), list(bed.sid))
    rows = np.array([3, 40])
    assert_array_equal(found.data.read(rows, slice(7, 19)), calls[rows, 7:19])
    with pytest.raises(InputError, match="missing='mean'"):
        bc.decompose(genotypes, rank=3, seed=0)
    cur = bc.decompose(genotypes, rank=3, seed=0, missing="mean")
    called = ~np.isnan(calls[:, cur.columns])
    assert_array_equal(values_of(cur.C)[called], calls[:, cur.columns][called])


def test_plink_files_that_do_not_belong_together(genotypes, monkeypatch):
    variants = genotypes.with_suffix(".bim")
    with pytest.raises(InputError, match=r"Name .*a\.b\.bed"):
        find(variants)
    variants.write_text("".join(variants.read_text().splitlines(True)[1:]))
    with pytest.raises(InputError, match="199 variants"):
        find(genotypes)
    variants.unlink()
    with pytest.raises(NotFoundError, match=r"without a\.b\.bim"):
        find(genotypes)
    monkeypatch.setitem(sys.modules, "bed_reader", None)
    with pytest.raises(MissingExtraError, match="plink"):
        find(genotypes)


@pytest.mark.parametrize("mark", [";", ",", " \t "])
def test_10x_labels_that_a_spreadsheet_saved(tmp_path, mark):
    write_folder(tmp_path, [("id", name, TYPES[0]) for name in GENES])
    names = ["Gène", *GENES[1:]]
    lines = [mark.join(["id", name, TYPES[0]]) for name in names]
    (tmp_path / "features.tsv").write_bytes("\r\n".join(lines).encode("cp1252"))
    assert labels(find(tmp_path)) == (CELLS, names)
