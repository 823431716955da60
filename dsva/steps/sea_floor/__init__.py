"""The sea floor at every bin, and the velocity of the water above it."""
