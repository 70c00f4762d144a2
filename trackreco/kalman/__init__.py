"""Filter and smoother algebra. It knows no detector."""
