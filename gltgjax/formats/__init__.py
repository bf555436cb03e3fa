"""Files in and out: TOML tables, CCSDS messages, element sets, tracks, plate files and stored results."""
