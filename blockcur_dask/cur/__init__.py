"""Block CUR: the paper's Algorithm 1 and its variants, and the result. Start at `algorithm.py`."""
