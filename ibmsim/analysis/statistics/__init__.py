"""Estimates from replicates and snapshots, which comparisons and figures both use."""
