"""The layout of results: variables, flags, attributes and summaries."""
