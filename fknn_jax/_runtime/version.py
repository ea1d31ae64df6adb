"""The version number of the package."""

VERSION = "0.5.0"
