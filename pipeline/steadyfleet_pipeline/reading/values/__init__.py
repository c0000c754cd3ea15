"""Reading one value: a name, a number, a duration or a time, however it is spelled."""
