"""Playing a recording: to fleets offline, or into a topic."""
