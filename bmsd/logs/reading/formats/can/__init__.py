"""The file formats of CAN captures, one to a module."""
