"""Saved models and rating systems as SQL."""
