"""Transitions → ∇h: one recursion, and a short class for each algorithm."""
