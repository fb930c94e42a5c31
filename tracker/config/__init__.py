"""Settings: one frozen structure for each TOML table."""

from tracker.config.loading import config_from_tables, load_config, shipped_configs
from tracker.config.root import Config
from tracker.config.tables import config_tables

__all__ = ["Config", "config_from_tables", "config_tables", "load_config", "shipped_configs"]
