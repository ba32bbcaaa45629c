"""What a report holds, without a browser."""

import json
import re


def page_data(path):
    """The data from which the page's script draws it. The cases are in the order of their rank."""
    text = path.read_text(encoding="utf-8")
    return json.loads(re.search(r'id="data">(.*?)</script>', text)[1])
