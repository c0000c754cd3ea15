"""Taking credentials out of addresses and command lines, before these are shown or stored."""

import re
from collections.abc import Collection, Sequence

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


def redacted(words: Sequence[str], private_flags: Collection[str]) -> list[str]:
    """A command line with no login in any address, and with the values of these flags hidden.

    >>> redacted(["--key", "a", "--key=b", "--actual=http://me:c@host"], ["--key"])
    ['--key', '...', '--key=...', '--actual=http://host']
    """
    shown = []
    for before, word in zip(["", *words], words, strict=False):
        flag, has_value, _ = word.partition("=")
        if before in private_flags:
            shown.append(HIDDEN)
        elif has_value and flag in private_flags:
            shown.append(f"{flag}={HIDDEN}")
        else:
            shown.append(without_login(word))
    return shown
