"""The estimator that needs only positions and times."""
