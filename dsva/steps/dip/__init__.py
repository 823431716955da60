"""Dip, measured on the stack, and what it does to the velocity."""
