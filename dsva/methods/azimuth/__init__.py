"""The NMO ellipse, by differential semblance."""
