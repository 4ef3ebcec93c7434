"""One model's rows and posteriors in memory. Nothing here knows of a broker."""
