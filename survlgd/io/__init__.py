"""Users' files and frames to two tidy, typed tables."""
