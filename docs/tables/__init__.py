"""The manual's tables that are made from the code. docs/generate.py puts them into the pages."""
