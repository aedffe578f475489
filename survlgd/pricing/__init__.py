"""What a portfolio of bad debt is worth."""
