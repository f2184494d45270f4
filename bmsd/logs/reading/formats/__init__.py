"""The file formats: `can` gives a capture's frames, and `delimited` gives a measurement log's rows."""
