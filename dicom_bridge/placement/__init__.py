"""Beams and spots for a patient who has no matrix."""
