"""`scorethin._sklearn`, as pickles name it."""

from scorethin._api.estimators import ScoreThinningClassifier, ScoreThinningRegressor

__all__ = ["ScoreThinningClassifier", "ScoreThinningRegressor"]
