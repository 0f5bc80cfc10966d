"""The compiled engine. It is internal: docs/architecture.md explains its parts."""
