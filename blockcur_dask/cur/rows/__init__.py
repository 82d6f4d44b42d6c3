"""Step 1 of Algorithm 1: drawing rows, reading them, and their SVD."""
