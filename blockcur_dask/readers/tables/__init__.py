"""Readers of tables other than plain delimited text. Each gives a `FileArray`."""
