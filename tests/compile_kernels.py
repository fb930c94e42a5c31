"""Fill the kernel cache once, so that parallel tests and the daemons they start need not each compile."""

from tracker import config_from_tables
from tracker.tracking.warmup import warm_up

if __name__ == "__main__":
    warm_up(config_from_tables({}))
