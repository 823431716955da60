"""SEG-Y and stores that are made from a finished model."""
