"""Preparing a matrix for quick runs: its index, and ingesting it into blocks."""
