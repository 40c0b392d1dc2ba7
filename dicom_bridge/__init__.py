"""What the importers, the optimiser and the exporters share. Reads and writes no file."""
