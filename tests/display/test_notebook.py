"""Display and progress in a real kernel."""

import nbclient
import nbformat
import pytest

CELLS = {
    "setup": """
import numpy as np, blockcur_dask as bc
from blockcur_dask.execution import engine as progress
progress.QUIET_SECONDS = 0
A = np.random.default_rng(0).normal(size=(200, 300))
""",
    "threads": "bc.decompose(A, seed=0)",
    "quiet": "cur = bc.decompose(A, seed=0, progress=False)",
    "start": """
from distributed import Client
client = Client(
    processes=False, n_workers=1, protocol="tcp", host="127.0.0.1",
    dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
)
""",
    "cluster": "bc.decompose(A, seed=0)",
    "stop": "client.close()",
}


class Recorder(nbclient.NotebookClient):
    """Keeps every frame of a cell's displays, where a notebook keeps only the last."""

    def process_message(self, msg, cell, cell_index):
        if msg["msg_type"] in ("display_data", "update_display_data"):
            cell.metadata.setdefault("frames", []).append(msg["content"]["data"]["text/html"])
        return super().process_message(msg, cell, cell_index)


@pytest.fixture(scope="module")
def cells():
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS.values())))
    return dict(zip(CELLS, Recorder(notebook, timeout=300).execute().cells, strict=True))


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_bars_show_in_their_cell_and_give_way_to_the_result(cells, where):
    *bars, result = cells[where].outputs
    assert any("<progress" in frame for frame in cells[where].metadata.frames)
    assert {bar.data["text/html"] for bar in bars} == {""}
    assert result.data["text/plain"].startswith("Block CUR")
    assert ('href="http://127.0.0.1:' in result.data["text/html"]) == (where == "cluster")


def test_progress_false_shows_nothing(cells):
    assert cells["quiet"].outputs == []
