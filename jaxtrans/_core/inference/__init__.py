"""The rows' influence on θ̂, and resamples."""
