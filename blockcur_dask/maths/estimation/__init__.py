"""Estimating a decomposition's error without another pass."""
