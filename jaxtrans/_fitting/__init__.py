"""From a sample to θ̂, its uncertainty and its warnings."""
