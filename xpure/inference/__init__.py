"""Results -> error bars, null tests, angles and fits. It sees no map, grid or rank."""
