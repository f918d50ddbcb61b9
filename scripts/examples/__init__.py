"""Studies to read, run and copy."""
