"""Terms at single points: sensors, loads and supports."""
