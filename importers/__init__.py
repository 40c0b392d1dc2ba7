"""Readers for matRad exports, DICOM and protocols."""
