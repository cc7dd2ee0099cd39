"""A model: a field with names, defaults and times; its checks; and its tracing."""
