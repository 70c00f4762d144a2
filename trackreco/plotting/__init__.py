"""The event display and the HTML report."""
