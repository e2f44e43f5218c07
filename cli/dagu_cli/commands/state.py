"""The commands that show and mend the values which steps keep between runs."""

from typing import Annotated, Any

from dagu_cli import output
from dagu_cli.options import Format, FormatOption, argument, command, option
from dagu_common.errors import InvalidError
from dagu_common.json_text import parse_json
from dagu_common.protocol.state_keys import Space, entry_record
from dagu_common.text import format_size
from dagu_coordinator.operations import state
from dagu_coordinator.service.installation import Installation

Namespace = Annotated[str, argument("NAMESPACE", "A DAG's name, unless --scope says otherwise.")]
Key = Annotated[str, argument("KEY", "The value's name.")]
ScopeOption = Annotated[str, option(metavar="dag|root_dag|global|custom", help="Default: dag.")]
_PAGE = 1000


@command()
def state_list(
    installation: Installation,
    namespace: Namespace = "",
    scope: ScopeOption = "dag",
    prefix: Annotated[str, option(metavar="TEXT", help="Only the keys that start with this.")] = "",
    format: FormatOption = Format.TABLE,
) -> None:
    """List the keys in a namespace. Without one, list the namespaces."""
    if namespace:
        records, after = list[dict[str, Any]](), ""
        while page := state.entries(installation, Space(scope, namespace), prefix, after, _PAGE):
            records += map(entry_record, page)
            after = page[-1].key
        columns = {"KEY": "key", "VERSION": "version", "UPDATED": "updatedAt"}
    else:
        found = state.spaces(installation).items()
        records = [{**space._asdict(), "values": count, "size": size} for space, (count, size) in found]
        columns = {"NAMESPACE": "namespace", "SCOPE": "scope", "VALUES": "values", "SIZE": "shown"}
    if format is Format.JSON:
        output.print_json(records)
    else:
        shown = ({**each, "shown": format_size(each.get("size", 0))} for each in records)
        output.print_columns(shown, columns, "Nothing is stored.")


@command()
def state_get(installation: Installation, namespace: Namespace, key: Key, scope: ScopeOption = "dag") -> None:
    """Print a value, as JSON."""
    output.print_json(parse_json(state.get(installation, Space(scope, namespace), key).value))


@command()
def state_set(
    installation: Installation,
    namespace: Namespace,
    key: Key,
    value: Annotated[str, argument("JSON", "The value.")],
    scope: ScopeOption = "dag",
    expected_version: Annotated[
        int | None, option(min=0, metavar="N", help="Refuse unless this is the stored version.")
    ] = None,
) -> None:
    """Store a value.

    Example: dagu state set feed cursor '{"last_id": 0}'
    """
    try:
        data = parse_json(value)
    except ValueError as error:
        raise InvalidError(
            f"the value is not JSON ({error}); a text needs double quotes of its own"
        ) from None
    entry = state.put(installation, Space(scope, namespace), key, data, expected_version)
    output.say(f"Stored version {entry.version}.")


@command()
def state_delete(
    installation: Installation, namespace: Namespace, key: Key, scope: ScopeOption = "dag"
) -> None:
    """Delete a value."""
    state.delete(installation, Space(scope, namespace), key)
    output.say("Deleted.")
