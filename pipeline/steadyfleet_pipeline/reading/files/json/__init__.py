"""Files of JSON records, and topics saved to files."""
