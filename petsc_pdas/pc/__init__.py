"""The preconditioner plug-ins. They use nothing from the package but its small shared helpers."""
