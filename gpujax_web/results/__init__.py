"""The layout of results, and their ``.gw`` accessor."""
