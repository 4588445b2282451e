"""From UFL to numbers, for any kind of model: forms, boundary values, linear and Newton solves."""
