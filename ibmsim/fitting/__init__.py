"""Estimate parameters from a time series: on the limit (`by_limit`), or on the process (`by_simulation`)."""
