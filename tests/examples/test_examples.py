"""Everything that a reader is invited to run, run as they would: in an empty folder."""

import functools
import re
import runpy
import subprocess

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blockcur_dask as bc
from tests.examples.pages import BLOCK, PAGES, ROOT, run_page
from tests.support import RecordingStore

TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}
TOUR = ROOT / "examples/tour.ipynb"
LOCAL_PATH = r"/tmp/|/home/|/Users/|site-packages"


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """Runs a page at most once, and gives its blocks' outputs and its names."""
    return functools.cache(lambda page: run_page(ROOT / page, tmp_path_factory.mktemp("page")))


def words(output):
    """What does not depend on the machine: figures, and units such as kiB, are left out."""
    return set(re.findall(r"[a-z]{4,}", output))


@pytest.mark.parametrize("page", [page for page, text in TEXTS.items() if BLOCK.search(text)])
def test_page_runs_and_prints_what_it_shows(page, ran):
    for block, printed in ran(page)[0]:
        if block["shown"] is not None:
            assert words(block["shown"]) == words(printed), "Run `make outputs`."
            assert block["shown"].strip() and not re.search(LOCAL_PATH, block["shown"])


@pytest.mark.parametrize("page", TEXTS)
def test_no_block_escapes_being_run(page):
    rest = BLOCK.sub("", TEXTS[page])
    fences = re.findall(r"^[ >]*(?:```+|~~~+)(.*)", rest, re.MULTILINE)
    assert set(fences[::2]) <= {"text", "json", "{eval-rst}"}


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"\]\(([^)#]+)", TEXTS["README.md"])
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = "".join(text for page, text in TEXTS.items() if page.startswith("docs/reference"))
    listed = re.findall(r"(?:blockcur_dask|bc)\.(\w+)", reference)
    assert set(dir(bc)) - set(listed) == set()


def test_the_readme_errs_about_as_expected_in_python_and_in_the_shell(ran):
    printed, names = ran("README.md")
    sensors = names["sensors"]
    assert sensors.error(names["new"]) == pytest.approx(sensors.completion_error, rel=0.15)
    assert "Wrote 60 whole rows" in "".join(output for _, output in printed)


def test_the_first_eof_is_el_nino(ran):
    names = ran("docs/pca.md")[1]
    nino = names["anomalies"].sel(longitude=slice(190, 240)).mean(("latitude", "longitude"))
    assert np.corrcoef(names["eofs"].scores[:, 0], nino)[0, 1] > 0.9


def test_the_sensor_guide_beats_a_larger_grid_and_keeps_to_its_budget(ran):
    names = ran("docs/guides/sensors.md")[1]
    misfit = names["misfit"]
    assert len(names["sensors"].blocks) < len(names["even"].blocks)
    assert misfit(names["sensors"]) < misfit(names["even"])
    network = names["network"]
    assert network.cost <= 10 and network.table()["given"].sum() == 2
    assert misfit(network, names["readings"]) < misfit(network, names["broken"]) < 1


def test_the_scenes_guide_beats_the_simple_answers(ran):
    ours, *simple = ran("docs/guides/scenes.md")[1]["errors"].values()
    assert ours < 0.7 * min(simple)


def test_the_gene_guide_beats_the_most_varying_genes(ran):
    names = ran("docs/guides/genes.md")[1]
    chosen, varying = (names["types_right"](names[name].columns) for name in ("panel", "varying"))
    assert chosen > varying + 0.05


def test_the_recipe_for_anomalies_reads_only_the_chosen_chunks(ran, tmp_path):
    names = ran("docs/storage.md")[1]
    field = names["field"]
    field.chunk(y=5, x=10).to_zarr(tmp_path / "a", consolidated=False)
    store = RecordingStore.at(tmp_path / "a")
    stored = xr.open_zarr(store, consolidated=False).t
    seasons = names["seasons"].chunk(y=5, x=10)
    anomalies = stored.map_blocks(names["without_seasons"], [seasons], template=stored)
    bc.build_index(anomalies, tmp_path / "index")
    store.reads.clear()
    cur = bc.decompose(anomalies, n_rows=10, n_blocks=2, index=tmp_path / "index")
    assert len(store.chunk_reads("t/c/")) == 2
    expected = field.groupby("time.month") - field.groupby("time.month").mean()
    np.testing.assert_allclose(cur.reconstruct(), expected, atol=1e-6)
    with pytest.warns(bc.BlockCURWarning, match="14,400 chunks.*map_blocks"):
        bc.plan(stored.groupby("time.month") - names["seasons"])


def test_the_recipe_for_counts_stays_sparse_and_reads_only_the_chosen_chunks(ran):
    names = ran("docs/storage.md")[1]
    genes = names["genes"]
    assert genes.report.chunks_read == 3
    expected = np.log1p(100 * names["counts"].toarray() / names["totals"][:, None])
    np.testing.assert_allclose(genes.C.compute().toarray(), expected[:, genes.columns])


def test_readings_may_go_by_the_names_in_the_table(ran, tmp_path):
    names = ran("docs/design.md")[1]
    sensors = names["sensors"]
    values = names["later"].values.reshape(40, -1)[:, sensors.block_order]
    readings = pd.DataFrame(values, columns=sensors.table()["name"])
    readings.to_csv(tmp_path / "readings.csv", index=False)
    for source in (readings, tmp_path / "readings.csv"):
        whole = np.reshape(np.asarray(sensors.complete(source)), names["whole"].shape)
        np.testing.assert_allclose(whole, names["whole"], atol=1e-3)


def test_the_formula_of_a_stored_design_completes_rows(ran, tmp_path):
    names = ran("docs/design.md")[1]
    names["sensors"].save(tmp_path / "design")
    stored = xr.open_zarr(tmp_path / "design", consolidated=False)
    readings = names["later"].values.reshape(40, -1)[:, stored.reading_columns.values]
    x = (readings - stored.reading_offsets.values) * stored.reading_scales.values
    L = stored.reading_loadings.values
    latent = x @ L @ np.linalg.inv(L.T @ L + np.eye(L.shape[1]))
    rows = (
        stored.column_mean.values + latent @ stored.reading_mixing.values @ stored.basis_rows.values
    )
    rows[:, stored.reading_columns.values] = readings
    np.testing.assert_allclose(rows, names["whole"].values.reshape(40, -1), atol=1e-3)


def test_the_cluster_guide_saves_a_good_answer_from_few_reads(ran):
    names = ran("docs/guides/cluster.md")[1]
    saved = names["saved"]
    assert saved.report.share_read < 0.5
    assert saved.error(names["unseen"]) == pytest.approx(saved.completion_error, rel=0.2)


@pytest.mark.parametrize(
    ("block", "failure"),
    [
        ("python\n1 / 0", ZeroDivisionError),
        (
            "python\nimport warnings, blockcur_dask as b\nwarnings.warn(b.BlockCURWarning())",
            Warning,
        ),
        ("sh\nblockcur info \\\n absent.npy", subprocess.CalledProcessError),
        ("sh\nfalse | cat\ntrue", subprocess.CalledProcessError),
    ],
)
def test_a_failing_block_fails_its_page(block, failure, tmp_path):
    (page := tmp_path / "page.md").write_text(f"```text\nnot run\n```\n\n```{block}\n```\n")
    with pytest.raises(failure):
        run_page(page, tmp_path)


def test_the_overview_picture_is_drawn(tmp_path):
    runpy.run_path(str(ROOT / "examples/overview_picture.py"))["main"](tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def kinds_of_output(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [each for each in outputs if each.get("data", {}).get("text/html") != ""]
    return [each.get("name") or sorted(each.data) for each in shown]


def test_the_tour_is_stored_with_the_outputs_that_it_gives(tmp_path):
    assert not re.search(LOCAL_PATH, re.sub('"image/png": ".*"', "", TOUR.read_text("utf-8")))
    notebook = nbformat.read(TOUR, as_version=4)
    stored = kinds_of_output(notebook)
    assert ["image/png", "text/plain"] in stored and "stderr" not in stored
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert [kind for kind in kinds_of_output(notebook) if kind != "stderr"] == stored
    assert "BlockCURWarning" not in nbformat.writes(notebook)
