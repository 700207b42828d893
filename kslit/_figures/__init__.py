"""The style of every figure, and the figures that ``kslit reproduce`` writes."""
