"""A case, its protocol, and the finished plan set."""
