"""Track parameters, and their transport through the field and the material."""
