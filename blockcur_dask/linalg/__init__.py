"""Out-of-core SVD and subspace iteration; the paper's Definitions 2 to 4 and Lemmas 1 and 3."""
