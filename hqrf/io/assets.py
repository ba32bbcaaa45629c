"""Text files that are shipped inside the package."""

from importlib import resources


def read_asset(package: str, name: str) -> str:
    """A file of the `package`'s folder ``assets``."""
    return (resources.files(package) / "assets" / name).read_text(encoding="utf-8")
