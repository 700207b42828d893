"""`learn`: what combines, and the search for a model."""
