"""Cyclers that run their own schedules, reached through their maker's program on its PC."""
