"""Users' text inside XML."""

import html
import re
from typing import Any

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'

_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def element(tag: str, value: Any) -> str:
    """`<tag>value</tag>`, or nothing for None. Characters that XML cannot hold become U+FFFD."""
    if value is None:
        return ""
    text = _FORBIDDEN.sub("\ufffd", html.escape(str(value), quote=False).replace("\r", "&#13;"))
    return f"<{tag}>{text}</{tag}>"
