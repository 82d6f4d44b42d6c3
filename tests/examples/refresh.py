"""Run the guides and the tour, and store what they print and draw: `make outputs`.

Name pages or notebooks to refresh only those. A page shows a block's output in a `text output`
fence below it, and a picture by linking `images/NAME.png` after code that writes `NAME.png`.
"""

import base64
import io
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image
from playwright.sync_api import sync_playwright

from tests.examples.pages import PAGES, ROOT, run_page


def smaller(png):
    """The same picture with a palette, which takes about a third of the bytes."""
    out = io.BytesIO()
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE).save(
        out, "png", optimize=True
    )
    return out.getvalue()


def photograph_dashboard(block, names):
    """Record tasks once a page has a client, and take the picture that it links below a block."""
    if "dashboard_link" in block["code"]:
        names["client"].get_task_stream()
    if re.match(r"\n!\[.*\]\(images/dashboard\.png\)", block.string[block.end() :]):
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            tab = browser.new_page(viewport={"width": 1200, "height": 780})
            tab.goto(names["client"].dashboard_link)
            tab.wait_for_selector("canvas", timeout=120_000)
            tab.wait_for_timeout(8000)  # The plots fill in over several updates.
            tab.screenshot(path="dashboard.png")


def refresh_page(page, folder):
    text = page.read_text(encoding="utf-8")
    for block, printed in reversed(run_page(page, folder, photograph_dashboard)[0]):
        if block["shown"] is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            text = text[: block.start("shown")] + lines + text[block.end("shown") :]
    page.write_text(text, encoding="utf-8")
    for name in re.findall(r"\]\(images/(\S+\.png)\)", text):
        if (folder / name).exists():
            (page.parent / "images" / name).write_bytes(smaller((folder / name).read_bytes()))


def refresh_notebook(path, folder):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=folder, timeout=300, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # A progress bar leaves an empty display behind.
            cell.outputs = [o for o in cell.outputs if o.get("data", {}).get("text/html") != ""]
            for data in (o.data for o in cell.outputs if "image/png" in o.get("data", {})):
                png = smaller(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(png).decode()
    path.write_text(nbformat.writes(notebook).replace(f"{folder}/", "") + "\n", encoding="utf-8")


def refresh_overview(path, folder):
    runpy.run_path(str(path))["main"](drawn := folder / "overview.png")
    (ROOT / "docs/images/overview.png").write_bytes(smaller(drawn.read_bytes()))


if __name__ == "__main__":
    paths = [Path(name).resolve() for name in sys.argv[1:]] or [
        *(page for page in PAGES if "```text output" in page.read_text(encoding="utf-8")),
        ROOT / "examples/tour.ipynb",
        ROOT / "examples/overview_picture.py",
    ]
    for path in paths:
        refresh = {".md": refresh_page, ".ipynb": refresh_notebook, ".py": refresh_overview}
        with tempfile.TemporaryDirectory() as folder:
            refresh[path.suffix](path, Path(folder).resolve())
        print(f"Refreshed {path.relative_to(ROOT)}")
