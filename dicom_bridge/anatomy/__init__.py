"""The patient: CT, structures, and the points at which they are judged."""
