"""What a track keeps of one observation time, and how well its measurements fitted."""
