"""The user's own picks."""
