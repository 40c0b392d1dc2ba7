"""What matRad and pyRadPlan keep in MAT files."""
