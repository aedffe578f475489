"""The model that learns from payment history."""
