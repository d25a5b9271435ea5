"""A user's name, and a password that comes from a file or the environment."""

import os
from pathlib import Path
from typing import Self

from pydantic import model_validator

from bms_drivers.errors import InputError
from bms_drivers.toml_file import Table, read_text


class Credentials(Table):
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None

    @model_validator(mode="after")
    def _check_password(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and self.username is None:
            raise ValueError("a password needs a username")
        return self

    def read_password(self, source: str, folder: Path) -> str | None:
        """`source` names the table in messages, and a relative path starts at `folder`."""
        if self.password_file:
            try:
                return read_text(folder / self.password_file).strip("\n")
            except InputError as error:
                raise InputError(f"{source}.password_file: {error}") from None
        if self.password_env is None:
            return None
        if self.password_env not in os.environ:
            raise InputError(f"{source}.password_env: no such environment variable. Export it, or use password_file.")
        return os.environ[self.password_env]
