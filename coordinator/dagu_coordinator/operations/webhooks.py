"""Making and changing the webhooks that let a caller start one DAG and nothing else."""

import hashlib
import secrets
import uuid
from collections.abc import Callable
from typing import Any

from dagu_common.clock import rfc3339
from dagu_common.errors import ConflictError, InvalidError, NotFoundError
from dagu_common.protocol.event_types import EventType
from dagu_common.text import to_bytes
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import scheduling
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import webhooks
from dagu_coordinator.store.transaction import Tx
from dagu_coordinator.store.webhooks import Webhook

TOKEN_ONLY, HMAC_ONLY = "token_only", "hmac_only"
SIGNATURE_HEADER = "X-Dagu-Signature"
_SHOWN = 12


def every(installation: Installation) -> list[Webhook]:
    return installation.store.read(webhooks.every)


def get(installation: Installation, file: DagFile) -> Webhook:
    return installation.store.read(lambda tx: of_file(tx, file))


def of_file(tx: Tx, file: DagFile) -> Webhook:
    if webhook := webhooks.of_dag(tx, name := scheduling.name_of(tx, file)):
        return webhook
    raise NotFoundError(f"{name} has no webhook")


def create(installation: Installation, file: DagFile) -> tuple[Webhook, str]:
    """With its token, which cannot be read again."""

    def write(tx: Tx) -> Webhook:
        if webhooks.of_dag(tx, name := scheduling.name_of(tx, file)):
            raise ConflictError(f"{name} has a webhook already", "already_exists")
        times = (tx.now, tx.now, by.name, None)
        webhook = Webhook(
            name, str(uuid.uuid4()), hash_of(token), token[:_SHOWN], 1, TOKEN_ONLY, "strict", "", *times
        )
        webhooks.save(tx, webhook)
        by.did(tx, EventType.WEBHOOK_CHANGED, f"created the webhook of {name}", name)
        return webhook

    by, token = actor(), _new_token()
    return installation.store.write(write), token


def regenerate(installation: Installation, file: DagFile) -> tuple[Webhook, str]:
    token = _new_token()
    changes = {"token_hash": hash_of(token), "token_prefix": token[:_SHOWN]}
    return _change(installation, file, "replaced the token of", lambda _: changes), token


def switch(installation: Installation, file: DagFile, enabled: bool) -> Webhook:
    return _change(
        installation, file, "enabled" if enabled else "disabled", lambda _: {"enabled": int(enabled)}
    )


def sign(
    installation: Installation, file: DagFile, mode: str, enforcement: str, *, new_secret: bool
) -> Webhook:
    """Set how callers sign. What is empty stays as it is."""

    def changes(before: Webhook) -> dict[str, Any]:
        if not before.hmac_secret and not (mode and new_secret):
            raise InvalidError("this webhook has no HMAC yet; enable it first")
        auth_mode = mode or before.auth_mode
        if auth_mode == HMAC_ONLY and enforcement == "observe":
            raise InvalidError("with hmac_only nothing else guards the webhook, so it must be strict")
        own = "strict" if auth_mode == HMAC_ONLY else enforcement or before.enforcement
        return {"auth_mode": auth_mode, "enforcement": own, "hmac_secret": secret or before.hmac_secret}

    secret = secrets.token_urlsafe(32) if new_secret else ""
    return _change(installation, file, "set the HMAC of", changes)


def stop_signing(installation: Installation, file: DagFile) -> Webhook:
    changes = {"auth_mode": TOKEN_ONLY, "enforcement": "strict", "hmac_secret": ""}
    return _change(installation, file, "removed the HMAC of", lambda _: changes)


def delete(installation: Installation, file: DagFile) -> None:
    def write(tx: Tx) -> None:
        webhooks.remove(tx, name := of_file(tx, file).dag)
        by.did(tx, EventType.WEBHOOK_CHANGED, f"deleted the webhook of {name}", name)

    by = actor()
    installation.store.write(write)


def record_of(webhook: Webhook) -> dict[str, Any]:
    """As the CLI and the API give it. It has no secret."""
    is_signed = bool(webhook.hmac_secret)
    how = {"algorithm": "HMAC-SHA256", "headerName": SIGNATURE_HEADER, "format": "sha256=<hex>"}
    signing = {"enforcementMode": webhook.enforcement, **how} if is_signed else {}
    return {
        "id": webhook.id,
        "dagName": webhook.dag,
        "tokenPrefix": webhook.token_prefix,
        "enabled": bool(webhook.enabled),
        "authMode": webhook.auth_mode,
        "hmac": {"enabled": is_signed, "secretConfigured": is_signed, **signing},
        "profileSelection": {"allowedProfiles": []},
        "createdAt": rfc3339(webhook.created_at),
        "updatedAt": rfc3339(webhook.updated_at),
        "createdBy": webhook.created_by,
        **({"lastUsedAt": rfc3339(webhook.last_used_at)} if webhook.last_used_at else {}),
    }


def hash_of(token: str) -> str:
    """A token is random and long, so a quick hash does."""
    return hashlib.sha256(to_bytes(token)).hexdigest()


def _new_token() -> str:
    return f"dagu_wh_{secrets.token_urlsafe(32)}"


def _change(
    installation: Installation, file: DagFile, verb: str, changes: Callable[[Webhook], dict[str, Any]]
) -> Webhook:
    def write(tx: Tx) -> Webhook:
        before = of_file(tx, file)
        webhooks.save(tx, after := before._replace(**changes(before), updated_at=tx.now))
        by.did(tx, EventType.WEBHOOK_CHANGED, f"{verb} the webhook of {after.dag}", after.dag)
        return after

    by = actor()
    return installation.store.write(write)
