"""Commercial bonus-malus scales: their rules, a policy's level, and how they compare with a model."""

from core.scales.bulk import scale_levels
from core.scales.path import policy_level
from core.scales.results import Analysis, PolicyLevel
from core.scales.scale import FRENCH, FrenchScale, Scale, TableScale, load_scale

__all__ = [
    "FRENCH",
    "Analysis",
    "FrenchScale",
    "PolicyLevel",
    "Scale",
    "TableScale",
    "load_scale",
    "policy_level",
    "scale_levels",
]
