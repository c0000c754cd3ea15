"""The loops of a comparison, which mypyc compiles with the engine. Start reading at `run.py`."""
