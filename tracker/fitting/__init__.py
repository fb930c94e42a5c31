"""Learn motion and noise settings from recordings without truth, through the particle likelihood."""
