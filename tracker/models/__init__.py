"""The tracking model: motion, measurements, the start of a track and geodesy."""
