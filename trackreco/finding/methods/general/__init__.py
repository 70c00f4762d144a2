"""The general finder, for any sensors on any surfaces."""
