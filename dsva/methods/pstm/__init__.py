"""Kirchhoff prestack time migration, in a loop with velocity analysis (Deregowski)."""
