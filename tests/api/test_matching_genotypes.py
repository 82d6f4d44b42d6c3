"""A variant is its position and alleles, and a person has a family."""

import numpy as np
import pytest
from bed_reader import to_bed

import blockcur_dask as bc
from tests.support import dense

CALLS = np.random.default_rng(0).binomial(2, 0.4, (12, 20)).astype("f4")
VARIANTS = {
    "sid": np.array([f"rs{j}" for j in range(20)]),
    "chromosome": np.repeat(["1", "X"], 10),
    "bp_position": np.tile(np.arange(100, 110), 2),
    "allele_1": np.full(20, "A"),
    "allele_2": np.full(20, "G"),
}
TRIOS = {"fid": np.repeat(list("abcd"), 3), "iid": np.tile(list("123"), 4)}
UNNAMED = np.full(20, ".")
SWAPPED = np.arange(20) % 3 > 0
SIZES = {"n_rows": 5, "n_blocks": 2, "block_size": 4, "center": True, "seed": 0}


def bed(path, calls=CALLS, step=1, **changes):
    """With `step=-1`, people and variants are written in reverse."""
    properties = {name: each[::step] for name, each in (VARIANTS | TRIOS | changes).items()}
    to_bed(path, calls[::step, ::step].copy(), properties)
    return path


def swapped(path, **changes):
    alleles = {"allele_1": np.where(SWAPPED, "G", "A"), "allele_2": np.where(SWAPPED, "A", "G")}
    return bed(path, np.where(SWAPPED, 2 - CALLS, CALLS), -1, **alleles, **changes)


@pytest.mark.parametrize(
    "changes",
    [{}, {"sid": UNNAMED}, {"chromosome": np.repeat(["chr1", "23"], 10)}],
    ids=["same names", "no names", "other chromosome codes"],
)
def test_counts_are_flipped_where_the_alleles_are_swapped(tmp_path, changes):
    panel = bed(tmp_path / "panel.bed")
    study = swapped(tmp_path / "study.bed", **changes)
    found = bc.pca(panel, 2, scale=True)
    bc.decompose(panel, **SIZES).save(tmp_path / "cur")
    cur = bc.load(tmp_path / "cur")
    bc.ingest(study, tmp_path / "study.zarr", block_size=3)
    for source in (study, bc.open(study), tmp_path / "study.zarr"):
        np.testing.assert_allclose(found.transform(source)[::-1], found.scores, atol=1e-4)
        np.testing.assert_allclose(cur.complete(source)[::-1], cur.complete(CALLS), atol=1e-4)
        assert cur.error(source) == pytest.approx(cur.error(CALLS))


def test_what_is_not_counts_is_never_flipped(tmp_path):
    panel = bed(tmp_path / "panel.bed")
    study = bc.open(swapped(tmp_path / "study.bed"))
    with pytest.raises(bc.BlockCURError, match="not counts"):
        bc.pca(panel, 2).transform(study - 1)
    with pytest.raises(bc.BlockCURError, match="other way round for 13"):
        bc.decompose(panel, **SIZES) @ study.T


def test_an_allele_that_nobody_has_is_taken_from_the_other_file(tmp_path):
    found = bc.pca(bed(tmp_path / "panel.bed"), 2)
    counts = CALLS.copy()
    counts[:, :2] = 0
    alleles = {"allele_1": np.r_[["0", "0"], ["A"] * 18], "allele_2": np.r_[["A"], ["G"] * 19]}
    study = bed(tmp_path / "study.bed", counts, **alleles)
    counts[:, 0] = 2
    np.testing.assert_allclose(found.transform(study), found.transform(counts), atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [{"bp_position": np.arange(500, 520)}, {"allele_1": np.full(20, "T")}],
    ids=["position", "allele"],
)
@pytest.mark.parametrize("sid", [VARIANTS["sid"], UNNAMED], ids=["named", "unnamed"])
def test_other_variants_are_refused_whatever_their_names(tmp_path, changes, sid):
    found = bc.pca(bed(tmp_path / "panel.bed", sid=sid), 2)
    with pytest.raises(bc.BlockCURError, match="position and alleles"):
        found.transform(bed(tmp_path / "study.bed", sid=sid, **changes))


def test_labels_tell_people_and_variants_apart(tmp_path):
    opened = bc.open(bed(tmp_path / "a.bed", sid=np.r_[["rs0"], UNNAMED[1:]]))
    assert opened["sample"].values[2:4].tolist() == ["a:3", "b:1"]
    assert opened["variant"].values[:2].tolist() == ["rs0", "1:101:A:G"]


def test_the_same_id_in_another_family_is_another_person(tmp_path):
    ids = np.array(list("abcdefghijkl"))
    cur = bc.decompose(bed(tmp_path / "a.bed", iid=ids), **SIZES)
    with pytest.raises(bc.BlockCURError, match="no entry for sample"):
        cur.error(bed(tmp_path / "b.bed", iid=ids, fid=np.full(12, "z")))


@pytest.mark.parametrize("sid", [VARIANTS["sid"], UNNAMED], ids=["named", "unnamed"])
def test_a_result_that_knows_only_the_ids_still_matches(tmp_path, sid):
    path = bed(tmp_path / "a.bed", sid=sid)
    only_ids = bc.open(path).reset_coords(drop=True).compute()
    cur = bc.decompose(only_ids.assign_coords(sample=TRIOS["iid"], variant=sid), **SIZES)
    assert cur.error(path) == pytest.approx(cur.error(CALLS))
    np.testing.assert_allclose(cur.complete(path), dense(cur.complete(CALLS)), atol=1e-5)
