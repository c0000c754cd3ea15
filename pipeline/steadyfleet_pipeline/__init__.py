"""Everything that touches the world. Its interface is the command line, not these modules."""
