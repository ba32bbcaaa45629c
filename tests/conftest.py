import locale

import pytest

from tests.support.browsing import browser, new_tab, tab  # noqa: F401 (fixtures)
from tests.support.two_models import train_both


@pytest.fixture(autouse=True)
def _same_locale():
    """Compiled libraries may reset the locale, on which `Path.read_text` in later tests depends."""
    before = locale.setlocale(locale.LC_CTYPE)
    yield
    locale.setlocale(locale.LC_CTYPE, before)


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    return train_both(tmp_path_factory.mktemp("models"))
