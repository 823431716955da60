"""The times at which the mutes leave too few offsets to measure a velocity."""
