"""Formulas to matrices."""
