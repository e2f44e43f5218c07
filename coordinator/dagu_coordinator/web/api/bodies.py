"""What requests hold. A null counts as absent, and a field that would have no effect is refused."""

import json
import re
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from dagu_common.workflow.dag import MAX_PRIORITY

MAX_BATCH = 10_000


def _storable(text: str) -> str:
    if re.search("[\0\ud800-\udfff]", text):
        raise ValueError("it must be Unicode text without NUL")
    return text


def _label(text: str) -> str:
    """Spaced as a DAG's own labels are. A comma would keep any filter from finding it."""
    if "," in text or not text.strip():
        raise ValueError("a label cannot be blank or hold a comma")
    return " ".join(text.split())


Text = Annotated[str, AfterValidator(_storable)]
Name = Annotated[str, Field(max_length=255), AfterValidator(_storable)]
Label = Annotated[Name, AfterValidator(_label)]
Revision = Annotated[str, Field(max_length=64, description="Refuse unless the file still has this one.")]


class Body(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, extra="forbid", strict=True)
    lacking: ClassVar[tuple[str, ...]] = ()  # Fields of Dagu's that are accepted only when empty or false.

    @model_validator(mode="before")
    @classmethod
    def _without_unset(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for name in cls.lacking:
            if data.get(name):
                raise ValueError(f'dagu-py does not support "{name}"')
        return {name: value for name, value in data.items() if value is not None and name not in cls.lacking}


class RunRequest(Body):
    lacking = ("profile", "noReuse")

    params: Annotated[Text, Field(description="`A=1 B=two`, or a JSON object or its text.")] = ""
    dag_run_id: Text = ""
    labels: Annotated[list[Label], Field(max_length=100, description="Added to the DAG's own.")] = []
    tags: Annotated[list[Label], Field(max_length=100, description="The older name of `labels`.")] = []

    @model_validator(mode="before")
    @classmethod
    def _params_as_text(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(data.get("params"), dict | list):
            return {**data, "params": json.dumps(data["params"])}
        return data


class Start(RunRequest):
    dag_name: Annotated[Text, Field(description="Keep the run under another name.")] = ""
    singleton: Annotated[bool, Field(description="Refuse if the DAG is queued or running.")] = False


class Queueing(Body):
    queue: Name = ""
    priority: Annotated[
        int | None, Field(ge=-MAX_PRIORITY, le=MAX_PRIORITY, description="In place of the DAG's own.")
    ] = None


class Enqueue(Start, Queueing):
    pass


class EnqueueBatch(Queueing):
    runs: Annotated[list[RunRequest], Field(min_length=1, max_length=MAX_BATCH)]


class StartSpec(RunRequest):
    spec: Text
    name: Text = ""
    singleton: bool = False


class EnqueueSpec(StartSpec, Queueing):
    pass


class Inputs(Body):
    inputs: dict[Text, Text] = {}


class Rejection(Body):
    reason: Annotated[str, Field(max_length=1000), AfterValidator(_storable)] = ""


class Cordon(Body):
    reason: Annotated[str, Field(max_length=500), AfterValidator(_storable)] = ""


class Pause(Cordon):
    until: Annotated[Name, Field(description="When it ends by itself: a time, or a duration such as 2h.")] = (
        ""
    )


class Create(Body):
    name: Text
    spec: Text = ""


class Spec(Body):
    spec: Text
    revision: Revision = ""


class Validate(Body):
    spec: Text
    name: Text = ""
    file_name: Annotated[Text, Field(description="Check it as the new text of this file.")] = ""


class Rename(Body):
    new_file_name: Text


class Suspend(Body):
    suspend: bool
    catchup: Annotated[bool, Field(description="False records the slots of the pause as missed.")] = True
    entry: Annotated[Text | None, Field(description="Only this entry, by the `id` that `/slots` gives.")] = (
        None
    )


class Backfill(Body):
    start: Annotated[Text, Field(description="RFC 3339, or a date or time in the configured zone.")]
    end: Annotated[Text, Field(description="The same. A date alone means all of that day.")]
    rerun: bool = False
    dry_run: bool = False
