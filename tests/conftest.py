import locale

import pytest


@pytest.fixture(autouse=True)
def _same_locale():
    """Compiled libraries may reset the locale, on which `Path.read_text` in later tests depends."""
    before = locale.setlocale(locale.LC_CTYPE)
    yield
    locale.setlocale(locale.LC_CTYPE, before)
