"""A patient as arrays: in memory, as NIfTI files, or as OpenKBP's CSV files."""
