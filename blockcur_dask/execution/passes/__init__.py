"""Passes over a whole matrix, and the treatment of gaps."""
