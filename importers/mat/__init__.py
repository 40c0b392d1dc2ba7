"""The MAT file format, of any version."""
