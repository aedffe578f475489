"""The audit: general checks of what a well-formed book means. `findings.py` runs them all."""
