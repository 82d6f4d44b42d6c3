"""Single-cell and genetics data: AnnData objects, 10x Genomics, loom and PLINK."""
