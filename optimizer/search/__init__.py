"""What is chosen: beams, plans and their shares."""
