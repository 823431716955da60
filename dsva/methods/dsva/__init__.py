"""NMO-based differential semblance (Verm and Symes)."""
