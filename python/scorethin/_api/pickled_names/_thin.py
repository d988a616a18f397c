"""`scorethin._thin`, as pickles name it."""

from scorethin._api.thin import Thinned

__all__ = ["Thinned"]
