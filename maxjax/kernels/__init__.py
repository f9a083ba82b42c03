"""Correlations and variograms: functions of two sites."""
