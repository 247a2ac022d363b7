"""The webhook as a block in Prefect. The server needs it to tell of a dead watcher or worker, which no run can do."""

from __future__ import annotations

from contextlib import suppress
from uuid import UUID

from prefect import get_client
from prefect.blocks.notifications import CustomWebhookNotificationBlock
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.objects import BlockDocument
from prefect.exceptions import ObjectNotFound

from ..monitoring.webhook import Webhook

_NAME = "agri-destripe"


def save_webhook(client: SyncPrefectClient, webhook: Webhook | None) -> UUID | None:
    """Replace the one that was saved. With None, Prefect is left with no URL."""
    if webhook is None:
        if earlier := _document(client):
            client.delete_block_document(earlier.id)
        return None
    block = CustomWebhookNotificationBlock.model_validate({
        "name": _NAME, "url": "{{url}}", "json_data": webhook.form.payload("{{subject}}: {{body}}"),
        "secrets": {"url": webhook.url, "format": webhook.format},
    })  # fmt: skip
    saved: UUID = block.save(_NAME, overwrite=True)  # type: ignore[assignment]
    return saved


def saved_webhook() -> Webhook | None:
    with get_client(sync_client=True) as client:
        document = _document(client)
    return Webhook(**document.data["secrets"]) if document else None


def _document(client: SyncPrefectClient) -> BlockDocument | None:
    with suppress(ObjectNotFound):
        return client.read_block_document_by_name(_NAME, CustomWebhookNotificationBlock.get_block_type_slug())
    return None
