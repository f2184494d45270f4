"""The config file: its models, the chemistry profiles, and loading."""
