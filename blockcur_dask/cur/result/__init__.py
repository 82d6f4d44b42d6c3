"""A finished decomposition: its factors, products, truncation, exact error and saving."""
