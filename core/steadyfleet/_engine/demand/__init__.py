"""How requests become each node's forecast. A model sees requests and time, never the placement."""
