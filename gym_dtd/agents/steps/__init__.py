"""What environments return → transitions. The only code that knows of resets."""
