"""Velocity spectra, Radon panels, and the demultiple that is built on them."""
