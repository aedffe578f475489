"""What the open workouts will still collect."""
