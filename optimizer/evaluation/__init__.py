"""How a plan set is judged, at all the sample points."""
