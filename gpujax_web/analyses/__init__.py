"""One file for each public call, and what they share."""
