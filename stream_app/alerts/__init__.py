"""Alerting: rules detect problems, the tracker keeps open alerts, senders notify receivers."""
