"""The default method: screens, a search, an honest twin, signals and a scorer."""
