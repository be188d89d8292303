"""What can be learnt from a model and its results: `comparison`, `stability` and `martingales`."""
