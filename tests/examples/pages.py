"""Runs the code blocks of a Markdown page in this process, as a reader would run them in turn."""

import contextlib
import copy
import io
import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import dask
import matplotlib
from matplotlib import pyplot

from blockcur_dask import BlockCURWarning
from blockcur_dask.cli.commands import main
from tests.s3_server import ENVIRONMENT, KEY, SECRET, s3_server

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/[!_]*/*.md"))]
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(\n```text output\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
"""Code to run, and what the page shows that it prints, if the page does."""


def run_commands(script):
    """Plain `blockcur` commands run here, which saves starting Python; anything else in a shell."""
    commands = [shlex.split(line, comments=True) for line in script.replace("\\\n", "").split("\n")]
    commands = [words for words in commands if words]
    if re.search(r"[|<>$*;&]", script) or any(words[0] != "blockcur" for words in commands):
        python = shlex.quote(sys.executable)
        ours = f'python() {{ {python} "$@"; }}; blockcur() {{ python -m blockcur_dask "$@"; }}\n'
        shell = ["bash", "-e", "-o", "pipefail", "-c", ours + script]
        print(subprocess.run(shell, check=True, stdout=subprocess.PIPE, text=True).stdout, end="")
        return
    for words in commands:
        try:
            main(words[1:])
        except SystemExit as stop:
            if stop.code:
                raise subprocess.CalledProcessError(stop.code, words) from None


def run_page(page, folder, after_block=lambda block, names: None):
    """Each block with what it printed, and the names that the page's Python left behind.

    A warning of ours is an error, unless the page shows the block's output: it is then part of it.
    """
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    printed = []
    matplotlib.use("agg")
    with contextlib.chdir(folder), mock.patch.dict(os.environ), contextlib.ExitStack() as stack:
        stack.callback(pyplot.close, "all")
        settings = copy.deepcopy(dask.config.get("blockcur", {}))
        stack.enter_context(dask.config.set(blockcur=settings))  # Undoes what a page sets.
        if any("s3://" in block["code"] for block in BLOCK.finditer(text)):
            # A block that names a bucket and no endpoint must never reach the real S3.
            keys = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
            endpoint = stack.enter_context(s3_server()).endpoint
            os.environ.update(ENVIRONMENT, **keys, AWS_ENDPOINT_URL=endpoint)
        for block in BLOCK.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as out, warnings.catch_warnings():
                warnings.simplefilter(
                    "error" if block["shown"] is None else "always", BlockCURWarning
                )
                warnings.showwarning = _show_warning
                if block["language"] == "sh":
                    run_commands(block["code"])
                else:  # Blank lines make a traceback give the page's own line numbers.
                    above = "\n" * text.count("\n", 0, block.start("code"))
                    exec(compile(above + block["code"], page, "exec"), names)
            after_block(block, names)
            printed.append((block, out.getvalue().replace(f"{Path(folder).resolve()}{os.sep}", "")))
    return printed, names


def _show_warning(message, category, *_):
    ours = issubclass(category, BlockCURWarning)
    print(f"{category.__name__}: {message}", file=sys.stdout if ours else sys.stderr)
