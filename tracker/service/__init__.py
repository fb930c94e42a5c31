"""The daemon and the cluster worker.

A bearing comes in through `transports/`, waits for its track's turn in `scheduling/`, is written to the
`journal/`, and leaves through `transports/` as an estimate. `monitoring/` counts it. `lifecycle.py` joins
these, for `daemon.py` on one machine and for `cluster/` on many.
"""
