"""Special functions and sums: arrays in, arrays out."""
