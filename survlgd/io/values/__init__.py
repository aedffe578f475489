"""Cells to numbers, dates, ids and covariates."""
