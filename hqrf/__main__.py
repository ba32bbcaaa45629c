"""``python -m hqrf``."""

from hqrf.cli import main

main()
