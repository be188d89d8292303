"""Parse, evaluate, bound, differentiate and emit formulas; probability laws."""
