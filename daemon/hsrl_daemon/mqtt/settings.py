"""The site file's `[mqtt]` section."""

import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from hsrl_processing.settings.base import Section, SitePath

_CREDENTIAL = "credential:"


def _expand_credential(value: object) -> object:
    """`credential:NAME` is the file that systemd's LoadCredential= provides under that name."""
    if isinstance(value, str) and value.startswith(_CREDENTIAL):
        folder = os.environ.get("CREDENTIALS_DIRECTORY", "/etc/credstore")
        return Path(folder) / value.removeprefix(_CREDENTIAL)
    return value


SecretPath = Annotated[SitePath, BeforeValidator(_expand_credential)]


class Mqtt(Section):
    host: str = Field(min_length=1, description="The broker's name or address.")
    port: int | None = Field(None, ge=1, le=65535, description="Left out: 1883, or 8883 with TLS.")
    tls: bool = Field(False, description="Encrypt, and verify the broker's certificate and name.")
    ca_file: SitePath | None = Field(None, description="Trust this authority instead of the system's.")
    certificate_file: SecretPath | None = Field(None, description="Client certificate, PEM.")
    key_file: SecretPath | None = Field(None, description="Its key: a path, or `credential:NAME`.")
    username: str | None = Field(None, description="The account at the broker.")
    password_file: SecretPath | None = Field(None, description="A path, or `credential:NAME`.")
    commands: bool = Field(False, description="Accept operator commands on the `command` topic.")
    command_max_age_s: float = Field(30, gt=0, description="A command further from our clock is refused.")
    queue_mb: float = Field(500, gt=0, description="Disk for unsent blocks. When full, the oldest go.")
    profile: bool = Field(True, description="Publish each block's `profile` as well as its `summary`.")
    profile_step: int = Field(1, ge=1, description="Publish only every n-th bin of a `profile`.")
    signals: bool = Field(True, description="Publish the raw traces of each profile, about 8 kB a dataset.")
    home_assistant: bool = Field(False, description="Announce sensors by Home Assistant's discovery.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        try:
            self.host.encode("idna")
        except UnicodeError:
            raise ValueError(f"host: expected a name or an address, not {self.host!r}") from None
        if not self.tls and (self.ca_file or self.certificate_file):
            raise ValueError("ca_file and certificate_file need tls = true")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs certificate_file")
        if self.password_file and not self.username:
            raise ValueError("password_file needs username")
        return self
