"""Adaptive dynamics: a few strains at ecological equilibrium, and the mutants that try to invade them."""
