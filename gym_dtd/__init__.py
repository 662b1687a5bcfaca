"""Differential TD learning on Gymnasium."""
