"""The protocol: from typed text to checked goals."""
