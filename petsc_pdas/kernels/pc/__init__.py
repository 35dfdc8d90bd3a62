"""The loops of ``pc``. The solver uses the reduced matrix too."""
