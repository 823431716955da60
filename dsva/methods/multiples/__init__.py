"""Finding the primaries among multiples."""
