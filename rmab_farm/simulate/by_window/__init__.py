"""Load that changes, on servers that switch: traces, profiles and schedules."""
