"""DICOM CT, structures, plans and doses."""
