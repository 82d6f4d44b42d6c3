"""Single-cell and genetics data: AnnData, 10x Genomics, loom and PLINK."""
