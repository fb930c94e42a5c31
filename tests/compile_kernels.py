"""Fill the kernel cache once, so that parallel tests and the daemons they start need not each compile."""

from tracker import Bearing, config_from_tables
from tracker.locating import locate
from tracker.tracking.warmup import warm_up

if __name__ == "__main__":
    warm_up(config_from_tables({"association": {"enabled": True}}))
    locate([Bearing(0.0, 45.0, "a", 0.0, 0.0), Bearing(0.0, 315.0, "b", 100.0, 0.0)])
