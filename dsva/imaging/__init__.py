"""Kirchhoff prestack depth migration, and the traveltimes for it."""
