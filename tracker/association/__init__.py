"""Decides how many targets there are, and which bearing is whose. It draws no random numbers."""
