"""The DICOM objects of a set, and sending them."""
