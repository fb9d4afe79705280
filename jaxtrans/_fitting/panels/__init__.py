"""What a fit does for fixed effects: its criterion, its estimates of them, and its doubts."""
