"""Whether a fitted ∇h can be trusted: diagnostics, Bellman error, control variates."""
