"""Defines ``Model``, checks the user's input, and traces the user's functions."""
