"""Checks of a fit against rows: residuals, and the tests behind the summary's notes."""
