"""Start-up without garbage collection."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """What imports build is never garbage. Scanning it slows a start, and would later stall quotes."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
