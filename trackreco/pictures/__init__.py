"""Pictures: the page of an evaluation, and the display of an event."""
