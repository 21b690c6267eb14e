"""Effects whose levels depend on one another: times in a series, and areas on a map."""
