"""From settings as the user gives them to the `Rule` that the engine works with."""
