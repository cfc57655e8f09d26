"""The number of this release. The build reads it from here, and stored files name it."""

VERSION = "0.3.0"
