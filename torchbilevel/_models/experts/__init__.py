"""The regulariser that comes with the package."""
