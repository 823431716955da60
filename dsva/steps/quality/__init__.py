"""Quality control: how far a result can be trusted, whatever method found it."""
