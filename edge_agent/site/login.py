"""A user name, and where its password is kept. The site file never holds the password itself."""

import os
from pathlib import Path

from edge_agent.site.toml_file import Table


class Login(Table, frozen=True, kw_only=True):
    url: str
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None

    @classmethod
    def choose(cls, keys: dict[str, object]) -> type[Table]:
        if "password" in keys:
            raise ValueError("a password does not belong here; use password_file or password_env")
        return cls

    def __post_init__(self) -> None:
        # The url is never quoted back, since someone may have put a password in it.
        if "@" in self.url:
            raise ValueError("url cannot hold a user or password; use username and password_file")
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if self.has_password and not self.username:
            raise ValueError("a password needs a username")

    @property
    def has_password(self) -> bool:
        return bool(self.password_file or self.password_env)

    def password(self, folder: Path) -> str | None:
        """Read afresh, so that it can be rotated. Raises ValueError, naming the key."""
        if self.password_env:
            if self.password_env not in os.environ:
                raise ValueError("password_env names a variable that is not set")
            return os.environ[self.password_env]
        if not self.password_file:
            return None
        try:
            return (folder / self.password_file).read_text("utf-8-sig").rstrip("\r\n")
        except OSError as error:
            raise ValueError(f"password_file cannot be read: {error.strerror}") from None
        except UnicodeDecodeError:
            raise ValueError("password_file is not UTF-8") from None
