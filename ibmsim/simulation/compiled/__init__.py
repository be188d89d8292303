"""What every compiled engine stands on: state blocks, linking, the disk cache and random numbers."""
