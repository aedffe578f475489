"""The regressions on the final recovery rate."""
