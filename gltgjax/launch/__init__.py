"""How a launcher's injection errors carry through to the arrival at a planet."""
