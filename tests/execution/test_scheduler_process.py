"""A scheduler in a process of its own, as on a real cluster."""

import blockcur_dask as bc
from tests.separate_cluster import separate_cluster
from tests.support import low_rank


def test_our_modules_are_not_imported_on_its_event_loop():
    def watch(dask_scheduler):
        import sys
        import threading

        loop = threading.get_ident()
        imports = []

        def note(event, arguments):
            if event == "import" and arguments[0].startswith("blockcur_dask"):
                imports.append(threading.get_ident() == loop)

        dask_scheduler.imports_on_loop = imports
        sys.addaudithook(note)

    with separate_cluster("2GB") as cluster:
        cluster.client.run_on_scheduler(watch)
        cur = bc.decompose(low_rank(60, 80, 3), n_rows=10, n_blocks=4, block_size=5, seed=0)
        on_loop = cluster.client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.imports_on_loop
        )
    assert cur.report.svd_pid == cluster.scheduler_pid
    assert len(on_loop) > 20
    assert not any(on_loop)
