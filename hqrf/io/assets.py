"""Text files that are shipped inside the package."""

from importlib import resources


def read_asset(package: str, name: str) -> str:
    """A file of the `package`'s folder ``assets``."""
    return (resources.files(package) / "assets" / name).read_text(encoding="utf-8")


def read_assets(package: str, suffix: str) -> dict[str, str]:
    """The files of that folder whose names end in `suffix`, by name."""
    names = sorted(file.name for file in (resources.files(package) / "assets").iterdir())
    return {name: read_asset(package, name) for name in names if name.endswith(suffix)}
