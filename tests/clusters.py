"""What every cluster of the tests is started with."""

# Even without a dashboard, a scheduler takes port 8787, and tests that run at once would meet there.
ON_A_FREE_PORT = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
