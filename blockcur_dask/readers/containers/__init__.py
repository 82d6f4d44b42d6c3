"""Readers of files that hold arrays. Each gives a `FileArray`."""
