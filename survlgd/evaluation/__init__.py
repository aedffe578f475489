"""Splits, scores and the comparison of models."""
