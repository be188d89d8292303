"""Tests of a simulated process against its generator.

For an observable F with drift A and bracket B under the generator, F(t) − F(0) − ∫ A ds is a martingale
whose variance is the mean of ∫ B ds. `sampling` looks at paths, `population` and `predators` evaluate A
and B in NumPy (the latter through `predator_terms`), and `scores` turns the differences into a verdict.
"""
