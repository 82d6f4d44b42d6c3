import re
import shutil

import pandas as pd
import pytest

import blockcur_dask as bc
from tests.support import low_rank

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
LABEL = "<script>document.title='ran'</script><b>$x_"


@pytest.fixture(scope="module")
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser.new_page()
        browser.close()


@pytest.fixture(scope="module")
def cur():
    frame = pd.DataFrame(low_rank(60, 80), columns=[f"{LABEL}{i}" for i in range(80)])
    return bc.decompose(frame, n_rows=10, n_blocks=14, block_size=1, seed=0)


def test_labels_show_as_text_and_the_rest_unfold(page, cur):
    page.set_content(cur._repr_html_())
    first, *_, last = (f"{block}: column {LABEL}{block}\n" for block in cur.block_order)
    assert first in page.inner_text(".blockcur")
    assert last not in page.inner_text(".blockcur")
    page.click("summary")
    assert last in page.inner_text(".blockcur")
    assert page.title() == ""


@pytest.mark.parametrize(
    ("scheme", "theme", "light_text"),
    [
        ("light", "color-scheme:light dark", False),
        ("dark", "color-scheme:light dark", True),
        ("light", "--jp-content-font-color1:#fff", True),
        ("dark", "--jp-content-font-color1:#000", False),
        ("light", "--vscode-editor-foreground:#ccc", True),
        ("dark", "background:#fff", False),
    ],
)
def test_text_follows_the_theme_of_the_page(page, cur, scheme, theme, light_text):
    page.emulate_media(color_scheme=scheme)
    page.set_content(f"<style>:root{{{theme}}}</style>{cur._repr_html_()}")
    colour = page.eval_on_selector(".bc-facts div", "each => getComputedStyle(each).color")
    assert (int(re.findall(r"\d+", colour)[0]) > 128) == light_text


@pytest.mark.parametrize("width", [360, 1000])
def test_cards_fit_the_page_and_show_their_maps(page, cur, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.set_content(cur._repr_html_() + bc.plan(low_rank())._repr_html_())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    boxes = [svg.bounding_box() for svg in page.locator("svg").all()]
    assert [(box["width"], round(box["height"])) for box in boxes] == [(260, 140)] * 2
