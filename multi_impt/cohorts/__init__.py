"""Planning many patients: one run, and the workers that share the runs."""
