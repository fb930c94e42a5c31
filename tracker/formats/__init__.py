"""Recordings in; JSON Lines, CSV, GeoJSON, NMEA and Cursor-on-Target out."""
