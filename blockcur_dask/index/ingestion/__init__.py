"""Copying a source into a Zarr array whose chunks are blocks."""
