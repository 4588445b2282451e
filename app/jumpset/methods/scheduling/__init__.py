"""What the methods need to keep switching rules, for any problem on a time axis."""
