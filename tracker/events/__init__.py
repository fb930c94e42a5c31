"""Events: what happens to sensors and tracks. A replay and a service make them with the same `Reporter`."""
