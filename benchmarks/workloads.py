"""The workloads. benchmarks/README.md describes their data."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import blockcur_dask as bc
from benchmarks import datasets as data
from benchmarks import methods as run
from benchmarks.scoring import AlreadyScored, Truth

# What `prepare` writes, in a folder that belongs to one version of the package.
OWN_STORE = "own.zarr"
OWN_INDEX = "own.index"


@lru_cache(maxsize=1)
def _truth(matrix, scratch, center, scale):
    return Truth(matrix.open(scratch), center, scale)


@dataclass(frozen=True)
class Workload:
    """One call of ours on one matrix, and the peers that a user might pick instead."""

    name: str
    data: data.Data
    ours: run.Method
    peers: list[run.Method] = field(default_factory=list)
    prepare: Callable | None = None
    """Makes the store or the index that our call reads, untimed. Peers read the original."""
    worker_memory: str | None = None
    """Run on two worker processes with this limit, and not on threads."""
    from_disk: bool = False
    """Drop the files from the page cache before each run."""
    new_rows: data.Data | None = None
    """Rows that are not in `data`, on which a design is scored."""

    def truth(self, scratch):
        """What its answers are scored against."""
        if self.new_rows is not None:
            return AlreadyScored()
        arguments = self.ours.arguments
        k = arguments.get("n_components")
        center = arguments.get("center", k is not None)
        scale = arguments.get("scale", False)
        truth = copy.copy(_truth(self.data, scratch, center, scale))
        if k is not None:
            truth.solve(k, self.data.folder(scratch) / f"exact-{k}-{center}-{scale}.npz")
        return truth


INDEXED = partial(bc.build_index, path=OWN_INDEX)
VIDEO_REGIONS = partial(bc.ingest, store=OWN_STORE, block_size={"y": 48, "x": 48})
FIELD_REGIONS = partial(bc.ingest, store=OWN_STORE, block_size={"y": 72, "x": 72})
TALL_BLOCKS = partial(bc.ingest, store=OWN_STORE, block_size=40, index_rows=360)
WIDE_BLOCKS = partial(bc.ingest, store=OWN_STORE, block_size=4000, index_rows=360)
USUAL = {"n_rows": 100, "n_blocks": 3}
MANY_STEPS = (50, -1, -1)
"""Chunks in which peers open the field. With one time step each, their products far outgrow it."""
TEN = run.pca(n_components=10)
FIFTY = run.pca(n_components=50)
SKLEARN_TEN = run.sklearn_pca(n_components=10)
SVD_TEN = run.svd_compressed(k=10, n_power_iter=1, center=True)

DESIGN = [
    Workload(
        "design-fashion",
        data.OLD_FASHION,
        run.design(n_blocks=50),
        [run.adelie_css(subset_size=50), run.pysensors_sspor(n_sensors=50)],
        new_rows=data.NEW_FASHION,
    ),
    Workload(
        "design-video",
        data.OLD_VIDEO,
        run.design(n_blocks=10, block_size={"y": 48, "x": 48}),
        [TEN],
        new_rows=data.NEW_VIDEO,
    ),
]
DECOMPOSE = [
    Workload(
        "reference",
        data.REFERENCE,
        run.decompose(**USUAL),
        [
            run.svd_compressed(k=40),
            run.svd_compressed(k=40, n_power_iter=1),
            run.randomized_svd(n_components=40, n_iter=1),
        ],
        INDEXED,
    ),
    Workload("reference-quick", data.REFERENCE, run.decompose(n_rows=50, n_blocks=1), [], INDEXED),
    Workload("reference-no-index", data.REFERENCE, run.decompose(**USUAL, index=False)),
    Workload("index", data.REFERENCE, run.build_index(), [run.plain_read()]),
    Workload("small", data.SMALL, run.decompose()),
    Workload(
        "arcene",
        data.ARCENE,
        run.decompose(n_rows=60, n_blocks=5, block_size=12),
        [run.skmatter_cur(n_to_select=60)],
    ),
    Workload("sparse", data.SPARSE, run.decompose(n_rows=200, n_blocks=5, block_size=100)),
    Workload(
        "fashion",
        data.FASHION,
        run.decompose(n_rows=200, n_blocks=50, block_size=1, center=True),
        [run.skmatter_cur(n_to_select=50, center=True)],
    ),
    Workload(
        "video", data.VIDEO, run.decompose(n_rows=60, n_blocks=10, center=True), [], VIDEO_REGIONS
    ),
    Workload("field", data.FIELD, run.decompose(rank=10, center=True), [], FIELD_REGIONS),
]
PCA = [
    Workload("pca-fashion", data.FASHION, FIFTY, [run.sklearn_pca(n_components=50)]),
    Workload("pca-video", data.VIDEO, TEN, [SKLEARN_TEN]),
    Workload("pca-video-regions", data.VIDEO, TEN, [], VIDEO_REGIONS),
    Workload(
        "pca-counts",
        data.COUNTS,
        FIFTY,
        [
            run.sklearn_pca(n_components=50, dense=True),
            run.scanpy_pca(n_comps=50),
        ],
    ),
    Workload(
        "pca-genotypes",
        data.GENOTYPES,
        run.pca(n_components=10, scale=True),
        [run.sklearn_pca(n_components=10, scale=True), run.plink2_pca(count=10)],
    ),
    Workload(
        "pca-field",
        data.FIELD,
        TEN,
        [
            run.plain_read(),
            SKLEARN_TEN,
            run.svd_compressed(k=10, n_power_iter=1, center=True, chunks=MANY_STEPS),
            run.xeofs_eof(n_modes=10, chunks=MANY_STEPS),
        ],
    ),
    Workload("pca-reference", data.REFERENCE, TEN, [run.svd_compressed(k=10, n_power_iter=1)]),
    Workload("pca-slow", data.SLOW, TEN, [SKLEARN_TEN, SVD_TEN]),
]
CLUSTER = [
    Workload(
        "workers",
        data.REFERENCE,
        run.decompose_on_workers(**USUAL),
        [run.svd_compressed(k=40)],
        INDEXED,
        worker_memory="8GB",
    ),
]
MEMORY = [
    Workload(
        "tall", data.TALL, run.decompose_on_workers(n_rows=100, n_blocks=14), [], TALL_BLOCKS, "1GB"
    ),
    Workload(
        "tall-lazy", data.TALL, run.choose_lazily(n_rows=100, n_blocks=14), [], TALL_BLOCKS, "1GB"
    ),
    Workload("pca-tall", data.TALL, TEN, [], TALL_BLOCKS, "1GB"),
    Workload(
        "wide", data.WIDE, run.decompose_on_workers(n_rows=280, n_blocks=3), [], WIDE_BLOCKS, "1GB"
    ),
    Workload("pca-wide", data.WIDE, TEN, [], WIDE_BLOCKS, "1GB"),
]
DISK = [
    Workload(
        "large",
        data.LARGE,
        run.decompose(n_rows=80, n_blocks=1),
        [run.plain_read()],
        INDEXED,
        from_disk=True,
    ),
]
GROUPS = {
    "design": DESIGN,
    "decompose": DECOMPOSE,
    "pca": PCA,
    "cluster": CLUSTER,
    "memory": MEMORY,
    "disk": DISK,
}
WORKLOADS = {workload.name: workload for group in GROUPS.values() for workload in group}
