"""What `learn` and `compare` return."""
