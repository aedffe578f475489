"""The record of a run, what changed between two runs, and the trace of one account."""
