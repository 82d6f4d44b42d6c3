"""Small fields with known structure, and a design in plain NumPy to check ours against."""

import numpy as np
import pandas as pd
import xarray as xr


def smooth(m, n, seed=0, noise=0.05, length=0.08):
    """Independent rows, each a smooth curve round 10 with white noise: far from low rank."""
    at = np.linspace(0, 1, n)
    squares, vectors = np.linalg.eigh(np.exp(-np.abs(at[:, None] - at) / length / 4))
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((m, n)) @ (vectors * np.sqrt(squares)).T
    return 10 + rows * (1 + at) + noise * rng.standard_normal((m, n))


def field(m=200, seed=0):
    coords = {
        "time": pd.date_range("2000-01-01", periods=m),
        "lat": [10.0, 20.0, 30.0, 40.0, 50.0],
        "lon": np.arange(8) * 45.0,
    }
    values = smooth(m, 40, seed).reshape(m, 5, 8)
    return xr.DataArray(values, coords, name="air", attrs={"units": "K"})


def refit(train, columns, readings, noise=0.0):
    """Least squares on these columns, with a mean. Noise adds rows x noise² to the diagonal."""
    mean = train.mean(axis=0)
    Z = train - mean
    W = Z[:, columns]
    gram = W.T @ W + len(W) * np.diag(np.broadcast_to(np.square(noise), len(columns)))
    return mean + (readings - mean[columns]) @ np.linalg.solve(gram, W.T @ Z)


def error(train, test, whole):
    return np.linalg.norm(test - np.asarray(whole)) / np.linalg.norm(test - train.mean(axis=0))


def error_of(train, test, columns):
    return error(train, test, refit(train, columns, test[:, columns]))


def greedy(train, count, width=1):
    """The columns of the blocks that each lower the training error most."""
    blocks = [list(range(j, j + width)) for j in range(0, train.shape[1], width)]
    chosen = []
    for _ in range(count):
        free = [block for block in blocks if block[0] not in chosen]
        chosen += min(free, key=lambda block: error_of(train, train, chosen + block))
    return sorted(chosen)
