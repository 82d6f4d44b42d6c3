"""Where bytes are kept (disk, bucket, zip), and how Zarr chunks are fetched and decoded."""
