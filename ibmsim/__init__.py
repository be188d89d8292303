"""Exact simulation of individual-based models, their limits, and the gap between the two."""
