"""A read-only web page of every rig on a broker. It is a plain MQTT subscriber, and may read journals too."""

from bms_daemon.dashboard.server import serve_dashboard

__all__ = ["serve_dashboard"]
