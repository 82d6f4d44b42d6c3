import dataclasses

import blockcur_dask as bc
from blockcur_dask.learning.results import Deferred
from tests.support import low_rank, write_zarr

A = low_rank(60, 48, rank=4, noise=0.05)


def test_summary_leads_with_the_error_and_lists_blocks_in_the_order_chosen():
    cur = bc.decompose(A, n_rows=8, n_blocks=3, block_size=4, seed=5)
    _, error, _, read, _, *rest = (line.split() for line in repr(cur).splitlines())
    assert error[:3] == ["estimated", "error", f"{cur.error_estimate:.3g},"]
    assert read[:2] == ["read", f"{cur.report.share_read:.1%}"]
    assert [line[0] for line in rest[:3]] == [f"{block}:" for block in cur.block_order]
    assert ["seed", "5"] in rest


def test_the_error_on_new_rows_leads_where_R_holds_every_row():
    cur = bc.decompose(A[:8], n_rows=8, n_blocks=3, block_size=4, seed=0)
    assert "error on new rows" in repr(cur).splitlines()[1]
    assert cur.error_estimate < 1e-9 < cur.completion_error
    assert f"error on new rows  {cur.completion_error:.3g}" in repr(cur).splitlines()[1]
    assert f"<b>{cur.completion_error:.3g}</b>" in cur._repr_html_()
    older = bc.CUR(dataclasses.replace(cur._result, new_rows=Deferred.known(None)))
    assert "plot.error()" in repr(older).splitlines()[1]


def test_a_plan_for_blocks_of_rows_samples_columns():
    assert "8 columns, 2 of" in bc.plan(A, axis=0, n_rows=8, n_blocks=2)._repr_html_()


def test_one_of_a_thing_is_singular(tmp_path):
    plan = bc.plan(write_zarr(tmp_path / "a.zarr", A, (60, 24)), n_rows=1, n_blocks=1)
    assert " in 1 chunk\n" in repr(plan) and "1 row, 1 of 2 blocks\n" in repr(plan)
