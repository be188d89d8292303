"""Who computes what: seeds, replicates, workers, sweeps and Dask."""
