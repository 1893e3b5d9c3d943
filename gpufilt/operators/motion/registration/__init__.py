"""Co-registration: matches windows of two images, fits a model to them, and resamples by it."""
