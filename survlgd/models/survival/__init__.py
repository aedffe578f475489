"""The survival models, which learn from complete and partial accounts alike."""
