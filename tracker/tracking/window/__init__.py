"""A track's recent scans and their memory."""
