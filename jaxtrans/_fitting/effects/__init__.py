"""What the terms do to y, and how surely."""
