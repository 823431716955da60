"""The velocities that sea water sets, in m/s."""

WATER_VELOCITY = 1500.0
"""The nominal speed of sound in sea water."""
SLOWEST_SEDIMENT = 1400.0
"""Only dry or loose ground is slower."""
