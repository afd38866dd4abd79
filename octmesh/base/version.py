"""The one place that states the package's version."""

VERSION = "0.1.0"
