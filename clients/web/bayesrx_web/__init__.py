"""The dashboard: static files, which the service serves."""
