"""Where the servers are, where they would best be, and every way in which one comes to move."""
