"""The checks behind `validate`. Each yields its faults as sentences."""
