"""A simulation held against its limit: the gaps, the verdict, and what to try next."""

from ibmsim.analysis.comparison.comparison import TOLERANCE, Comparison, check_tolerance, measure
from ibmsim.analysis.comparison.verdict import default_replicates

__all__ = ["TOLERANCE", "Comparison", "check_tolerance", "default_replicates", "measure"]
