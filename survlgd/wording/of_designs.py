"""What learning a formula or solving for its coefficients notes and warns of."""
