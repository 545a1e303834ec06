"""Stand-ins for PagerDuty and Teams on loopback, which refuse what their documented limits do."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "R0UT1NG" + "k" * 25


def pagerduty_problem(event, size):
    if event.get("routing_key") != KEY:
        return f"Invalid routing key {event.get('routing_key')}"
    if size > 512_000 or not 0 < len(event.get("dedup_key", "")) <= 255:
        return "Too long"
    if event.get("event_action") == "resolve":
        return None
    payload = event.get("payload", {})
    if event.get("event_action") != "trigger" or not payload.get("source"):
        return "Event object is invalid"
    if not 0 < len(payload.get("summary", "").encode()) <= 1_024:
        return "'summary' is missing or too long"
    return None if payload.get("severity") in ("critical", "error", "warning", "info") else "Bad"


def teams_shows(message, size):
    [attachment] = message.get("attachments") or [{}]
    is_card = attachment.get("contentType") == "application/vnd.microsoft.card.adaptive"
    return size <= 28_000 and is_card and attachment["content"]["type"] == "AdaptiveCard"


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        size = int(self.headers["Content-Length"])
        body, server = json.loads(self.rfile.read(size)), self.server
        status, problem = server.answers.pop(0) if server.answers else server.status, None
        if status == 202 and self.path == "/v2/enqueue":
            if problem := pagerduty_problem(body, size):
                status = 400
            else:
                server.events.append(body)
        elif status == 202 and teams_shows(body, size):  # it answers 202 whatever it is sent
            server.cards.append(body["attachments"][0]["content"])
        self.send_response(status)
        self.end_headers()
        self.wfile.write((problem or "").encode())

    def log_message(self, *args):
        pass


@contextmanager
def receiver():
    """`events` and `cards` hold what was taken. `answers` come first, and then `status`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.events, server.cards, server.answers, server.status = [], [], [], 202
        server.teams = f"http://127.0.0.1:{server.server_port}/workflows/1"
        server.pagerduty = f"http://127.0.0.1:{server.server_port}/v2/enqueue"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
