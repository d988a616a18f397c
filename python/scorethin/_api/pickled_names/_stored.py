"""`scorethin._stored`, as pickles name it."""

from scorethin._results.stored import FORMAT, restore

__all__ = ["FORMAT", "restore"]
