"""`steadyfleet collect`, and the callback that sends it the events of LiteLLM."""
