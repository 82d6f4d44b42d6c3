import contextlib


def reusing_buffers(most: int) -> contextlib.nullcontext[None]:
    return contextlib.nullcontext()
