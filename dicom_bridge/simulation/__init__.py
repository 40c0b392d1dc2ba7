"""What a Monte Carlo simulation starts from, and what follows from its noisy dose."""
