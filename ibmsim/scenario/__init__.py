"""A scenario as written: read YAML and census tables, apply overrides, validate, and locate errors."""
