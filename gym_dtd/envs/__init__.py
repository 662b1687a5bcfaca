"""Environments that expose their derivatives, and ways to give derivatives to others."""
