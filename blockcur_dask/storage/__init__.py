"""Where bytes are kept (disk, bucket, zip), how Zarr chunks are fetched, and our own records."""
