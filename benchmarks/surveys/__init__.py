"""The trial on surveys whose velocity changes within a spread, and on textbook gathers."""
