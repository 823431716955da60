"""Common-azimuth wave-equation migration, and velocity analysis with it."""
