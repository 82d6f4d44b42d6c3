"""What is timed: our calls and the peers'. Each runs until its answer is in memory."""

import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr

import blockcur_dask as bc
from benchmarks.datasets import lazy, loaded
from benchmarks.scoring import Answer, Sensors
from benchmarks.support import Need, python_package


@dataclass(frozen=True)
class Method:
    """`function(source, seed, **arguments)` gives an `Answer`, or None if it finds no factors."""

    name: str
    function: Callable
    arguments: dict
    needs: tuple[Need, ...]

    def __str__(self):
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"{self.name} (`{arguments}`)" if arguments else self.name


def method(name, *needs):
    """Declares a method. Calling the result with keywords gives a `Method` with those settings."""
    return lambda function: lambda **arguments: Method(name, function, arguments, needs)


SKLEARN = python_package("sklearn.decomposition", "scikit-learn")


@method("`bc.design`")
def design(source, seed, **arguments):
    found = bc.design(source, seed=seed, **arguments)
    return Sensors(found.columns, found.complete, found.report.share_read)


def _least_squares(columns, mean, crossed):
    """`crossed` holds those rows of the centred matrix's Gram matrix."""
    weights = np.linalg.solve(crossed[:, columns].astype(float), crossed)
    return Sensors(columns, lambda readings: mean + (readings - mean[columns]) @ weights)


@method("adelie's `css_cov`, with the covariance", python_package("adelie", "--no-deps adelie"))
def adelie_css(source, seed, **arguments):
    from adelie.solver import css_cov

    mean = source.mean(axis=0)
    centred = source - mean
    gram = (centred.T @ centred).astype(float, order="F")
    columns = np.array(css_cov(gram, method="swapping", **arguments).subset)
    return _least_squares(columns, mean, gram[columns])


@method("PySensors' `SSPOR`, then a fit", python_package("pysensors", "python-sensors"))
def pysensors_sspor(source, seed, n_sensors):
    from pysensors import SSPOR, basis

    mean = source.mean(axis=0)
    centred = source - mean
    model = SSPOR(basis.SVD(n_sensors, random_state=seed), n_sensors=n_sensors)
    columns = model.fit(centred, seed=seed, quiet=True).get_selected_sensors()
    return _least_squares(columns, mean, centred[:, columns].T @ centred)


@method("`bc.decompose`")
def decompose(source, seed, **arguments):
    cur = bc.decompose(source, seed=seed, **arguments)
    C, U, _ = dask.compute(cur.C, cur.U, cur.R)
    return Answer(C, core=U, rows=cur.rows, share_read=cur.report.share_read)


@method("`bc.decompose`, factors left on the workers")
def decompose_on_workers(source, seed, **arguments):
    cur = bc.decompose(source, seed=seed, **arguments)
    return Answer(cur.C, core=cur.U, rows=cur.rows, share_read=cur.report.share_read)


@method("`bc.decompose` with `lazy=True`")
def choose_lazily(source, seed, **arguments):
    return decompose_on_workers().function(source, seed, lazy=True, **arguments)


@method("`bc.pca`")
def pca(source, seed, **arguments):
    found = bc.pca(source, seed=seed, **arguments)
    components = np.asarray(found.components).reshape(len(found.singular_values), -1)
    share = found.report.share_read
    return Answer(found.scores, components, settled=found.settled, share_read=share)


@method("`bc.build_index`")
def build_index(source, seed):
    bc.build_index(source, "index", seed=seed, overwrite=True)


@method("a plain read by Dask")
def plain_read(source, seed):
    lazy(source).map_blocks(lambda chunk: chunk[:1, :1].copy(), chunks=(1, 1)).compute()


@method("`svd_compressed`")
def svd_compressed(source, seed, center=False, chunks=None, **arguments):
    A = lazy(source, chunks)
    if center:
        A = A - A.mean(axis=0).compute()
    u, s, vt = dask.compute(*da.linalg.svd_compressed(A, seed=seed, **arguments))
    return Answer(u * s, vt)


@method("scikit-learn's `randomized_svd`", SKLEARN)
def randomized_svd(source, seed, **arguments):
    from sklearn.utils import extmath

    u, s, vt = extmath.randomized_svd(loaded(source), random_state=seed, **arguments)
    return Answer(u * s, vt)


@method("scikit-learn's `PCA`", SKLEARN)
def sklearn_pca(source, seed, scale=False, dense=False, **arguments):
    from sklearn.decomposition import PCA

    A = source.toarray() if dense else loaded(source)
    if scale:
        A /= A.std(axis=0)
    model = PCA(copy=A is source, random_state=seed, **arguments)
    return Answer(model.fit_transform(A), model.components_)


@method("scanpy's `pp.pca`", python_package("scanpy", "scanpy"))
def scanpy_pca(source, seed, **arguments):
    import scanpy

    cells = scanpy.AnnData(source)
    scanpy.pp.pca(cells, random_state=seed, **arguments)
    return Answer(cells.obsm["X_pca"], cells.varm["PCs"].T)


@method("xeofs's `EOF` on Dask", python_package("xeofs", "xeofs"))
def xeofs_eof(source, seed, chunks=None, **arguments):
    from xeofs.single import EOF

    A = lazy(source, chunks)
    coords = {"time": np.arange(A.shape[0]), "x": np.arange(A.shape[1])}
    model = EOF(check_nans=False, compute=False, random_state=seed, **arguments)
    model.fit(xr.DataArray(A, coords), "time").compute()
    return Answer(model.scores().values.T, model.components().values)


@method("`plink2 --pca`", Need(lambda: shutil.which("plink2"), "apt-get install plink2"))
def plink2_pca(source, seed, count):
    command = ["plink2", "--bfile", source.removesuffix(".bed"), "--pca", str(count)]
    subprocess.run([*command, "--seed", str(seed), "--silent"], check=True)
    return Answer(np.loadtxt("plink2.eigenvec", usecols=range(-count, 0)))


@method("scikit-matter's `CUR`", python_package("skmatter.feature_selection", "skmatter"))
def skmatter_cur(source, seed, center=False, **arguments):
    from skmatter.feature_selection import CUR

    A = source - source.mean(axis=0) if center else source
    return Answer(A[:, CUR(random_state=seed, **arguments).fit(A).selected_idx_])
