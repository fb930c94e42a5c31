"""Learn motion and noise settings from recordings without truth, through the particle likelihood."""

FEWEST_BEARINGS = 10  # The search has about five settings to learn.
