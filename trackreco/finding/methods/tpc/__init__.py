"""The tracker for time projection chambers."""
