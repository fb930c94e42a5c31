"""The live dashboard and matplotlib reports."""
