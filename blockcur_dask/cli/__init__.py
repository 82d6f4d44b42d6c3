"""The `blockcur` command."""
