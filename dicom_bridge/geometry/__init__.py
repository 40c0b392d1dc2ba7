"""Grids, beam frames, outlines and interpolation."""
