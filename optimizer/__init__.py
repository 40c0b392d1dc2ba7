"""The multi-IMPT problem and its solver. Arrays in, arrays out."""
