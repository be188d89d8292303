"""Exact simulation of the individuals."""
