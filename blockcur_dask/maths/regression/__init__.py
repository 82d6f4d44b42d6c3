"""Choosing rows and blocks, and fitting the core to them by ridge regression."""
