"""`python -m blockcur_dask` is the `blockcur` command."""

from blockcur_dask.cli.commands import main

if __name__ == "__main__":
    main()
