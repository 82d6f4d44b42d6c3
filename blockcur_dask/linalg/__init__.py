"""The out-of-core SVD, and the paper's definitions and lemmas that rest on it."""
