"""Basic and bearer authentication, for the HTTP servers that we read from."""

import base64
import re
from dataclasses import dataclass, field
from typing import Self

from steadyfleet_pipeline.encoding import read_text
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.settings.config import Config


@dataclass(frozen=True, slots=True)
class Credentials:
    """The values of the options `PREFIX-auth`, `PREFIX-token` and `PREFIX-token-file`."""

    prefix: str
    user_and_password: str | None = field(repr=False)
    token: str | None = field(repr=False)
    token_file: str | None = field(repr=False)

    @classmethod
    def from_config(cls, config: Config, prefix: str, server: str, login: str = "") -> Self:
        """`login` is the USER:PASSWORD in the server's address, if it has one."""
        names = ("auth", "token", "token-file")
        auth, token, file = (config.given.get(f"{prefix}-{name}") for name in names)
        if login and ":" not in login:
            login += ":"
        credentials = cls(prefix, login or auth, token, file)
        if sum(map(bool, (login, auth, token, file))) > 1:
            also = "a login in its address, " if login else ""
            raise UsageError(f"{server} takes only one of {also}{credentials.choices}.")
        credentials.header(UsageError)
        return credentials

    @property
    def choices(self) -> str:
        """Where the user can give credentials, for messages."""
        return f"{self._variable}_AUTH, {self._variable}_TOKEN or --{self.prefix}-token-file"

    def header(self, failure: type[Failure]) -> str | None:
        """The value of `Authorization`. The token file is read each time, so it can be renewed."""
        if self.user_and_password:
            raw = self.user_and_password.encode(errors="surrogateescape")
            return "Basic " + base64.b64encode(raw).decode()
        token, where = self.token, f"{self._variable}_TOKEN"
        if self.token_file:
            where = f"--{self.prefix}-token-file"
            token = read_text(self.token_file, where, failure)
        if token is not None and not re.fullmatch(r"[!-~]+", token := token.strip()):
            raise failure(f"{where}: expected one token, without the word Bearer.")
        return token and f"Bearer {token}"

    @property
    def _variable(self) -> str:
        return "STEADYFLEET_" + self.prefix.upper().replace("-", "_")
