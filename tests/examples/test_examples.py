"""Everything that a reader is invited to run, run as they would: in a fresh folder."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def run(arguments, folder):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "agg"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, f"{done.stdout}\n{done.stderr}"
    return done


def steps(markdown):
    """A page's Python blocks and `blockcur` commands, in order, each as Python."""
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", markdown, re.MULTILINE | re.DOTALL):
        if language == "python":
            yield block
        elif language in ("sh", "bash"):
            for line in block.replace("\\\n", " ").splitlines():
                if found := re.match(r"(?:\S*/)?blockcur (.*)", line):
                    # Through a shell, for the sake of quotes, pipes and comments.
                    command = f"{shlex.quote(sys.executable)} -m blockcur_dask {found[1]}"
                    yield f"__import__('subprocess').run({command!r}, shell=True, check=True)"


def test_steps_finds_python_and_commands_in_order():
    page = "```sh\nmake demo\nblockcur info \\\n a\n```\n```text\nno\n```\n```python\nx = 1\n```\n"
    command, python = steps(page)
    assert "-m blockcur_dask info   a" in command and python == "x = 1\n"


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_script_runs_without_arguments(script, tmp_path):
    done = run([script], tmp_path)
    assert done.stdout.strip() and "Traceback" not in done.stderr


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.name)
def test_notebook_is_stored_clean_and_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    logged = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert not re.search("Traceback|BlockCURWarning", logged)


@pytest.mark.parametrize("page", ["README.md", "docs/notebooks.md", "docs/sklearn.md"])
def test_page_runs_from_top_to_bottom(page, tmp_path):
    program = list(steps((ROOT / page).read_text(encoding="utf-8")))
    if not program:
        pytest.skip(f"{page} has nothing to run")
    # With -c there is no main module for a cluster's processes to import, as in a REPL.
    assert "Traceback" not in run(["-c", "\n".join(program)], tmp_path).stderr
