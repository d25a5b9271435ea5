"""The true SOC along a log, which fits and scores are held against."""
