"""Post alarms to a webhook."""

from rks_webhook.sink import WebhookSink

__all__ = ["WebhookSink"]
