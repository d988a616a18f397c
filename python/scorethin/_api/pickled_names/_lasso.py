"""`scorethin._lasso`, as pickles name it."""

from scorethin._api.lasso import LassoFit, LassoPath

__all__ = ["LassoFit", "LassoPath"]
