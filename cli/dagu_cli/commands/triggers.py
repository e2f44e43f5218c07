"""The commands that explain a DAG's triggers, and that manage its webhook."""

from typing import Annotated
from urllib.parse import quote

from dagu_cli import output
from dagu_cli.options import DagArgument, Format, FormatOption, command, option
from dagu_common.config import Config
from dagu_coordinator.operations import dags, triggering, webhooks
from dagu_coordinator.service.installation import Installation

_FIRINGS = {
    "TIME": "time",
    "CAUSE": "cause",
    "OUTCOME": "outcome",
    "RUN ID": "dagRunId",
    "WHY": "explanation",
}
_WEBHOOKS = {
    "DAG": "dagName",
    "TOKEN": "tokenPrefix",
    "ENABLED": "shown",
    "MODE": "authMode",
    "LAST USED": "lastUsedAt",
}


@command(Config.dags_dir)
def triggers(
    installation: Installation,
    dag: DagArgument,
    limit: Annotated[
        int, option("--limit", "-l", min=1, max=10**6, metavar="N", help="Firings. Default: 20.")
    ] = 20,
    format: FormatOption = Format.TABLE,
) -> None:
    """Show what starts a DAG and what it starts, and what became of each firing."""
    record = triggering.record_of(triggering.show(installation, dags.find(installation, dag), limit))
    if format is Format.JSON:
        output.print_json(record)
        return
    own = [("Trigger", f"{each['name']}: {each['state']}") for each in record["triggers"]]
    hook = [("Trigger", "a webhook")] if record["hasWebhook"] else []
    starts = [("Starts", f"{each['name']}, on {each['trigger']}") for each in record["starts"]]
    output.print_fields([*own, *hook, *starts])
    if record["firings"] and (own or hook or starts):
        print()
    output.print_columns(record["firings"], _FIRINGS, "No trigger has fired.")


@command(Config.dags_dir)
def webhook_create(
    installation: Installation,
    dag: DagArgument,
    hmac: Annotated[
        bool, option("--hmac", help="Callers sign with a secret, in place of sending a token.")
    ] = False,
) -> None:
    """Give a DAG a webhook, and print its token or secret. That is shown only once."""
    file, config = dags.find(installation, dag), installation.config
    _, secret = webhooks.create(installation, file)
    if hmac:
        secret = webhooks.sign(installation, file, webhooks.HMAC_ONLY, "", new_secret=True).hmac_secret
    root = config.public_url or f"http://{config.host}:{config.port}{config.base_path.rstrip('/')}"
    how = f"signed in {webhooks.SIGNATURE_HEADER} with" if hmac else "with the bearer token"
    output.say(f"POST to {root}/api/v1/webhooks/{quote(file.file_name, safe='')}, {how}:")
    print(secret)


@command(Config.dags_dir)
def webhook_regenerate(installation: Installation, dag: DagArgument) -> None:
    """Replace its token or, if it takes no token, its secret. The old one stops working at once."""
    file = dags.find(installation, dag)
    if webhooks.get(installation, file).auth_mode == webhooks.HMAC_ONLY:
        print(webhooks.sign(installation, file, "", "", new_secret=True).hmac_secret)
    else:
        print(webhooks.regenerate(installation, file)[1])


@command(Config.dags_dir)
def webhook_delete(installation: Installation, dag: DagArgument) -> None:
    """Remove a DAG's webhook."""
    webhooks.delete(installation, dags.find(installation, dag))
    output.say("Deleted.")


@command()
def webhook_list(installation: Installation, format: FormatOption = Format.TABLE) -> None:
    """List the webhooks."""
    records = list(map(webhooks.record_of, webhooks.every(installation)))
    if format is Format.JSON:
        output.print_json(records)
    else:
        rows = ({"lastUsedAt": "", "shown": "yes" if each["enabled"] else "no", **each} for each in records)
        output.print_columns(rows, _WEBHOOKS, "No DAG has a webhook.")
