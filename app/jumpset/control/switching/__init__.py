"""Switches in time: schedules, modal responses, and the quadratic form in the jumps."""
