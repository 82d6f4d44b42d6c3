"""`python -m blockcur_dask` is the `blockcur` command."""

from blockcur_dask.faces.cli import main

if __name__ == "__main__":
    main()
