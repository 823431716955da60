"""The model at every bin, as a store and in the report."""
