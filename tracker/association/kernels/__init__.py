"""The compiled associator. `step.take_scan` is the algorithm, and the other modules are its steps."""
