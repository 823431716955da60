"""The grid, start and store that the methods in depth share."""
