"""From a protocol's goals to rows, an objective and constraints."""
