"""Files in and out: CCSDS messages, plate files and stored results."""
