"""The trackreco command: one module per subcommand."""
