"""The site: what all tracks have shown about the sensors. `docs/internals/site.md` has the method."""
