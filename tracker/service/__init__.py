"""The daemon: transports, scheduling, the journal, metrics and the cluster worker."""
