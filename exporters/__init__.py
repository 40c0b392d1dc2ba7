"""Writers for DICOM, NIfTI, MAT, tables and the report."""
