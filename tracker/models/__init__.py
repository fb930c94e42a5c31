"""The tracking model: motion, bearing noise, the start of a track and geodesy."""
