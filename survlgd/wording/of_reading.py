"""What reading a table notes and warns of."""
