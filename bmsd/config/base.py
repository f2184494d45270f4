"""What every table of the config has in common."""

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """One TOML table. It is immutable, and refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class SettingError(ValueError):
    """A value that is wrong in the light of others. `key` is relative to the table being validated."""

    def __init__(self, key: str, remedy: str) -> None:
        super().__init__(remedy)
        self.key = key


def require(holds: object, key: str, remedy: str) -> None:
    if not holds:
        raise SettingError(key, remedy)
