"""∇h → a better policy."""
