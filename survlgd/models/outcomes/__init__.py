"""The model of how workouts end."""
