"""The check of a set in outside viewers."""
