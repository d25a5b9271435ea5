"""A procedure as it is written in a config, a file or a command."""

from typing import Any, Self

from pydantic import Field, model_validator

from bms_drivers.toml_file import Table
from bms_drivers.versions import format_version

PROCEDURE_VERSION = 2  # adds ends of steps to version 1
MAX_STEPS = 100_000  # with the repeats written out
MAX_DEPTH = 8


class ProcedureTable(Table):
    """One `step`, a list of `steps`, or another `procedure` by its name or file, `repeat` times."""

    version: int = Field(default=PROCEDURE_VERSION, ge=1)
    description: str = ""
    step: str | None = None
    steps: list["ProcedureTable"] | None = Field(default=None, min_length=1, max_length=10_000)
    procedure: str | None = Field(default=None, max_length=1000)
    profile: str | None = None  # the file that `{profile}` stands for
    repeat: int = Field(default=1, ge=1, le=MAX_STEPS)

    _check_version = format_version(PROCEDURE_VERSION)

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, data: Any) -> Any:
        """A bare text names a procedure; in a list of steps it is a step."""
        if isinstance(data, str):
            return {"procedure": data}
        if isinstance(data, list):
            data = {"steps": data}
        if not isinstance(data, dict):
            return data
        steps = data.get("steps")
        if isinstance(steps, str):
            steps = [text.strip() for text in steps.replace("\n", ";").split(";") if text.strip()]
        if isinstance(steps, list):
            return data | {"steps": [{"step": item} if isinstance(item, str) else item for item in steps]}
        return data

    @model_validator(mode="after")
    def _has_one_content(self) -> Self:
        if sum(part is not None for part in (self.step, self.steps, self.procedure)) != 1:
            raise ValueError("give either `steps`, a list, or `procedure`, a name or a file.")
        return self

    @property
    def names_a_source(self) -> bool:
        """Whether its steps may change while it does not, as it names another procedure or a file of currents."""
        follows = self.step is not None and self.step.lstrip().lower().startswith("follow")
        return follows or self.procedure is not None or any(part.names_a_source for part in self.steps or ())
