"""The critics, their accumulator, and policy iteration."""
