"""Random earths with known velocities, to fit and to judge the defaults on."""
