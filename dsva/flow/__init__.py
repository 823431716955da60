"""The trace flow: the ordered operations on traces that a run applies and saves."""
