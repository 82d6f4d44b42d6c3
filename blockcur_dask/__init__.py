"""Block CUR decomposition of matrices that do not fit in memory."""

from blockcur_dask.errors import BlockCURError, BlockCURWarning

__all__ = ["BlockCURError", "BlockCURWarning"]
