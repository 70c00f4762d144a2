"""The find stage: groups hits into tracks."""
