"""Taking credentials out of addresses, before these are shown or stored."""

import re

HIDDEN = "..."
# A password may be typed with a bare `/` or `@` in it, so the login ends at the last `@`.
_LOGIN = re.compile(r"(?is)^((?:[\w-]+=)?https?://)(.*)@")


def login_of(url: str) -> str:
    """The `USER:PASSWORD` in an address, still percent-encoded, or "" if it has none."""
    return found[2] if (found := _LOGIN.match(url)) else ""


def without_login(word: str) -> str:
    """An address, or `--flag=ADDRESS`, without its user and password. Other text is unchanged.

    >>> without_login("https://me:p@ss@metrics:9090/prom"), without_login("a@b.csv")
    ('https://metrics:9090/prom', 'a@b.csv')
    """
    return _LOGIN.sub(r"\1", word)
