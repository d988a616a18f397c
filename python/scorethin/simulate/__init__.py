"""Simulation studies: do the intervals cover on a design like mine?"""

from ._paper import paper
from ._scenarios import SCENARIOS
from ._study import coverage

__all__ = ["SCENARIOS", "coverage", "paper"]
