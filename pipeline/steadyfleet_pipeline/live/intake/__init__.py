"""The first stage: from the request topics to the journal."""
