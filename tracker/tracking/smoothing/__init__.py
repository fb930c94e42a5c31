"""The best track in hindsight."""
