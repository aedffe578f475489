"""Design matrices, portfolio models, their registry, and saving."""
