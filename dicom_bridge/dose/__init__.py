"""The dose and the BED that spots give, at any point and under errors."""
