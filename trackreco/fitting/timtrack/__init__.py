"""`--method timtrack`: Garzón's fit, whose state has the time and the slowness too."""
