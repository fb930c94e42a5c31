"""Particle filters over one model protocol. They know nothing of bearings."""
