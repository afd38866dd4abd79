"""The one place that states the package's version."""

VERSION = "0.3.0"
