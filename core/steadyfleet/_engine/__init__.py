"""The engine: one loop from a request to a move. Start reading at `engine.py`.

mypyc compiles this folder when the package is built, and the same code also runs interpreted.
`vec` is a list of plain floats or integers. Times are epoch milliseconds.
"""
