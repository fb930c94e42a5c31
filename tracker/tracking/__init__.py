"""One track: ordering, late bearings, the fallback and health. No I/O and no clock."""
