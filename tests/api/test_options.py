"""An option is declared in `decompose`'s signature and in `RunOptions`; the rest follows."""

import inspect
from dataclasses import fields

import pytest

import blockcur_dask as bc
from blockcur_dask.cli.commands import command
from blockcur_dask.cur.options import RunOptions, Value
from tests.support import low_rank

A = low_rank(30, 40)


@pytest.mark.parametrize("declared", fields(RunOptions), ids=lambda each: each.name)
def test_an_option_is_an_argument_a_flag_and_checked(declared):
    default = inspect.signature(bc.decompose).parameters[declared.name].default
    kind = declared.metadata["kind"]
    assert (default is None) == (declared.metadata["optional"] or kind is Value.SEED)
    if isinstance(kind, tuple):
        assert default in (None, kind[0])
    for name in ("decompose", "plan"):
        assert declared.name in [each.name for each in command.commands[name].params]
    with pytest.raises(bc.BlockCURError, match=declared.name):
        bc.plan(A, **{declared.name: "nonsense"})


def test_plan_has_the_arguments_and_the_defaults_of_decompose():
    assert inspect.signature(bc.plan).parameters == inspect.signature(bc.decompose).parameters
    assert bc.plan(A=A, seed=0).settings == bc.plan(A, seed=0, budget=0.5, core="ridge").settings
    with pytest.raises(bc.BlockCURError, match="plan has no argument named 'k'"):
        bc.plan(A, k=3)
