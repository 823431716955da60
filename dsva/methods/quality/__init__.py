"""How far a result can be trusted, measured on the gathers whatever method found it."""
