"""The grid, start and store of the methods that work in depth."""
