"""`dagu pools`."""

from dagu_cli import output
from dagu_cli.options import Format, FormatOption, command
from dagu_coordinator.operations import pools as operations
from dagu_coordinator.service.installation import Installation


@command()
def pools(installation: Installation, format: FormatOption = Format.TABLE) -> None:
    """Show the pools, locks and rate limits, with the steps that hold them and those that wait."""
    records = list(map(operations.record_of, operations.overview(installation)))
    if format is Format.JSON:
        output.print_json(records)
        return
    rows = (
        (
            each["kind"],
            each["name"],
            f"{each['used']}/{each['size']}",
            each.get("period"),
            len(each["waiters"]),
        )
        for each in records
    )
    output.print_table(
        ("KIND", "NAME", "USED", "PERIOD", "WAITING"),
        rows,
        "No pool or rate limit is configured, and no lock is held.",
    )
    uses = [
        (f"{each['kind']} {each['name']}", role, *use.values())
        for each in records
        for role, key in (("holds", "holders"), ("waits", "waiters"))
        for use in each[key]
    ]
    if uses:
        print()
        output.print_table(("WHAT", "STATE", "DAG", "RUN ID", "STEP", "UNITS", "SINCE"), uses)
