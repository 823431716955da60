"""Nonhyperbolic velocity analysis: NMO velocity and eta."""
