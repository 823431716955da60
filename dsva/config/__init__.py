"""The settings of a run, from YAML and overrides."""
