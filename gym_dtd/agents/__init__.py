"""The method, in the order that data takes: steps, critics, checks, control."""
