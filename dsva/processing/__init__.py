"""What is done to traces: filter, gain, mute, NMO, stack and AVO."""
