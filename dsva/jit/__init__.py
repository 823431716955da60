"""What every Numba kernel is built from: compiler options and explicit vector arithmetic."""
