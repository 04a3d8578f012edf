"""Files and frames to schedules, counts and histories."""
