"""Builders of input files, and independent readers, for the tests."""
