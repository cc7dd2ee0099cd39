"""Models: a user's vector field, or a food web built from its links."""
