"""Plan, rows, SVD, blocks, core, result: the steps of a run."""
