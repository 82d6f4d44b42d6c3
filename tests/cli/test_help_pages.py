import shlex

import pytest

from blockcur_dask.cli.commands import command
from tests.support import blockcur


def test_no_description_is_cut_off(capsys):
    page = " ".join(blockcur(capsys, "--help").out.split())
    for name, each in command.commands.items():
        assert f"{name} {each.help.splitlines()[0]}" in page


@pytest.mark.parametrize("name", command.commands)
def test_every_option_is_listed_once_under_a_heading(capsys, name):
    page = blockcur(capsys, name, "--help").out
    flags = [line.split()[0].rstrip(",") for line in page.splitlines() if line.startswith("  -")]
    declared = [each.opts for each in command.commands[name].params if each.opts[0][0] == "-"]
    assert len(flags) == len(declared) + 1
    assert all(set(spellings) & set(flags) for spellings in declared)
    if "Options:" not in page:
        assert page.split("Other:")[1].split("\n\n")[0].count("\n") == 1


@pytest.mark.parametrize("shown", [command, *command.commands.values()], ids=lambda c: c.name)
def test_the_examples_parse(shown):
    lines = [line for line in shown.epilog.splitlines() if line.startswith("  blockcur")]
    assert lines
    for _, name, *arguments in (shlex.split(line) for line in lines if "--help" not in line):
        command.commands[name].make_context(name, arguments)
