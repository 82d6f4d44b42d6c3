"""The manual as a site: `make docs`. The build fetches nothing and runs no example.

Pages are plain Markdown, so that they also read in the repository. What only the site needs is
added here as they are read.
"""

import inspect
import json
import re
from pathlib import Path

import click

import blockcur_dask
from blockcur_dask.cli.commands import command
from blockcur_dask.cli.terminal import FEWEST_GROUPED, HEADINGS

project = "blockcur_dask"
release = blockcur_dask.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]
myst_enable_extensions = ["attrs_block"]
myst_heading_anchors = 4
smartquotes = False  # It would turn the two hyphens of a flag into a dash.

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autosummary_generate = False
default_role = "literal"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_theme_options = {"top_of_page_buttons": []}
copybutton_selector = "div:not(.output) > div.highlight > pre"


def sidebar(contents: str) -> str:
    """A hidden toctree for each section of the front page, from its table's first column."""
    trees = []
    for section in contents.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        if pages := re.findall(r"^\| \[(.+?)\]\((\S+)\.md\)", section, re.MULTILINE):
            entries = "".join(f"{title} <{page}>\n" for title, page in pages)
            trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(trees)


def command_reference() -> str:
    """A section for each command, from the same definitions as its `--help`."""
    parts, root = [], click.Context(command, info_name="blockcur")
    for name, each in command.commands.items():
        context = click.Context(each, root, name)
        usage = " ".join(each.collect_usage_pieces(context))
        parts += [f"## blockcur {name}", f"```text\nblockcur {name} {usage}\n```"]
        examples = (each.epilog or "").partition("Examples:")[2]
        parts += [inspect.cleandoc(each.help), f"```text\n{inspect.cleandoc(examples)}\n```"]
        options = [p for p in each.params if isinstance(p, click.Option) and not p.hidden]
        left = {option.name: option.get_help_record(context) for option in options}
        headings = HEADINGS if len(left) >= FEWEST_GROUPED else {}
        for heading, names in {**headings, "Options": " ".join(left)}.items():
            if records := [left.pop(name) for name in names.split() if name in left]:
                rows = [
                    f"| `{flag.replace('|', ' / ')}` | {meaning} |" for flag, meaning in records
                ]
                parts.append("\n".join(["{.flags}", f"| {heading} | |", "| --- | --- |", *rows]))
    return "\n\n".join(parts)


def tour() -> str:
    """The tour notebook's cells and stored outputs, as Markdown, without its title."""
    notebook = Path(__file__).parents[1] / "examples/tour.ipynb"
    parts = []
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            data = {kind: "".join(lines).strip() for kind, lines in data.items()}
            if png := data.get("image/png"):
                parts.append(f'<p><img alt="The plot" src="data:image/png;base64,{png}"></p>')
            elif html := data.get("text/html"):
                parts.append(f"```{{raw}} html\n{html}\n```")
            else:
                parts.append(f"```text output\n{data['text/plain']}\n```")
    return "\n\n".join(parts).partition("\n")[2]


def for_the_site(app, page: str, source: list[str]) -> None:
    makers = {"commands": command_reference, "tour": tour}
    text = re.sub("<!-- (commands|tour) -->", lambda mark: makers[mark[1]](), source[0])
    text = text.replace("```text output\n", "{.output}\n```text\n")
    source[0] = text + (sidebar(text) if page == "index" else "")


def docstring_markup(app, what, name, thing, options, lines: list[str]) -> None:
    """Turn a docstring's headings into rubrics, and keep |A| and U_ from being read as links.

    Napoleon would repeat the text that several parameters share, and split a property's at a colon.
    """
    text = re.sub(r"^(\w[\w ]*)\n-{3,}$", r".. rubric:: \1\n", "\n".join(lines), flags=re.MULTILINE)
    text = re.sub(r"(>>> .*|`.*?`)|(\||_\b)", lambda hit: hit[1] or f"\\{hit[2]}", text)
    lines[:] = text.split("\n")


def setup(app) -> None:
    app.connect("autodoc-process-docstring", docstring_markup)
    app.connect("source-read", for_the_site)
