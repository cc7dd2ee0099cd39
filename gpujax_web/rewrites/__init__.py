"""What is found in a user's equations before any step, and how they are rewritten to be stepped."""
