"""The compiled step of a track: learn, plan, draw."""
