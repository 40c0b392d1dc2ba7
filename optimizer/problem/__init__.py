"""What is asked: the protocol's goals, and the problem that they make."""
