"""The paper's Algorithm 1 and its variants. Start at `algorithm.py`."""
