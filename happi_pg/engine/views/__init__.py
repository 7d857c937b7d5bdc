"""Live views. docs/architecture.md describes the tables that serve one."""
