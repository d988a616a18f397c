"""`scorethin._stored`, as pickles name it."""

from scorethin._results.result import restore
from scorethin._results.stored import FORMAT

__all__ = ["FORMAT", "restore"]
