"""Configs with a section for every method."""

from pathlib import Path
from typing import Any

from hqrf.methods import registry
from hqrf.study.config.config_file import Config, read_config


def open_config(path: str | Path) -> Config:
    return read_config(Path(path))


def new_config(path: Path, data: Path, output: Path, **keys: Any) -> Config:
    """A config with these top-level `keys`, and every method's defaults."""
    sections = {name: kind() for name, kind in registry.sections().items()}
    return Config(path, data, output, **keys, sections=sections)
