"""What a comparison or a command notes and warns of."""
