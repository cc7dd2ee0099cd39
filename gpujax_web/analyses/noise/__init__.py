"""Many paths of a noisy model, and what they come to."""
