"""Beams, spots and the machine that gives them."""
