"""Continuous velocity analysis from depth migration scans (Jones, Baud, Ibbotson and Audebert)."""
