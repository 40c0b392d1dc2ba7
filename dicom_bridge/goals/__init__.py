"""The kinds of goal. The solver, the search, the verdict and the report all ask these classes."""
