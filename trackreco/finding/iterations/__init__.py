"""The iterations of each finder, from stiff and prompt tracks to soft and displaced ones."""
