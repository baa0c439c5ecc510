"""The load on a farm and the servers that are on, over time: traces, profiles and schedules."""
