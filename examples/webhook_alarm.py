"""Post an alarm to Slack. Set RKS_WEBHOOK_URL to an incoming webhook's URL first."""

from sklearn.datasets import load_wine
from sklearn.model_selection import train_test_split

from rks_monitor import Monitor
from rks_webhook import WebhookSink

reference, batch = train_test_split(load_wine(as_frame=True).data, test_size=60, random_state=0)

monitor = Monitor("wine", sinks=[WebhookSink(format="slack")])
monitor.set_reference(reference)
report = monitor.check(batch.assign(magnesium=0), batch_id="delivery 12")  # a sensor died
print(f"look at {report.top_column}")
