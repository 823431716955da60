"""The datum, elevation statics, and surface-consistent residual statics."""
