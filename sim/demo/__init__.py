"""The parts of `tracker demo`: simulated sensors, and the live table in the terminal."""
