"""From data to θ̂: a `Problem`, its two implementations and its preparation."""
