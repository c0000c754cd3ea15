"""Where the servers belong, given the demand."""
