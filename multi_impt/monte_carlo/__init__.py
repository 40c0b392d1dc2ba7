"""Running MCsquare: to check a set of plans, and to correct the dose model."""
