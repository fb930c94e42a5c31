"""What a running service tells of itself: counts, health and metrics."""
