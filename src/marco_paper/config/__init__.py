"""The study's settings."""

from marco_paper.config._load import Config, load_config, read_yaml

__all__ = ["Config", "load_config", "read_yaml"]
